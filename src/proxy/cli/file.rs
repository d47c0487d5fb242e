//! Reads a TOML config file, as editors really save one, into settings' texts.

use std::path::Path;

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    given::Given,
    options::{SETTINGS, Setting},
};
use crate::config_text::{decode, line_of, typing_hint};

pub(super) fn read(path: &Path) -> Result<Vec<Given>, String> {
    let bytes = std::fs::read(path)
        .map_err(|error| format!("cannot read the config file {}: {error}", path.display()))?;
    let on_line = |line: usize| format!("{}, line {line}", path.display());
    let text = decode(&bytes)
        .map_err(|line| format!("{}: not valid text; save the file as UTF-8", on_line(line)))?;
    // What a failed copy or a save in progress leaves; on a reload it would lift every cap.
    if text.trim().is_empty() {
        return Err(format!("the config file {} is empty", path.display()));
    }
    let place = |offset: usize| on_line(line_of(&text, offset));

    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        format!("{}: {}", place(offset), explain(&text, offset, error.message()))
    })?;
    let mut given = Vec::<Given>::new();
    for (key, value) in table.get_ref() {
        let (written, at) = (key.get_ref(), place(key.span().start));
        let Some(setting) = setting_named(written) else {
            return Err(format!(
                "{at}: unknown setting {written:?}; the keys are the flags of --help, without a [section]"
            ));
        };
        if given.iter().any(|earlier| earlier.setting.name == setting.name) {
            return Err(format!("{at}: {} is set twice", setting.name));
        }
        let mut texts = Vec::new();
        match value.get_ref() {
            DeValue::Table(hosts) if setting.is_by_host() => {
                if let Some(stray) = hosts.keys().find(|key| {
                    setting_named(key.get_ref()).is_some()
                        && !matches!(hosts.get(*key).map(Spanned::get_ref), Some(DeValue::Table(_)))
                }) {
                    return Err(format!(
                        "{}: {} must come before [{}]",
                        place(stray.span().start),
                        stray.get_ref(),
                        setting.name
                    ));
                }
                flatten("", hosts, &mut texts);
            }
            DeValue::Array(items) if items.is_empty() && setting.is_list() => {
                texts.push((value.span().start, Some(String::new())))
            }
            DeValue::Array(items) if setting.is_list() => {
                texts.extend(items.iter().map(|item| (item.span().start, scalar(item))))
            }
            _ => texts.push((value.span().start, scalar(value))),
        }
        for (offset, text) in texts {
            let source = format!("{}: {}", place(offset), setting.name);
            given.push(Given {
                setting,
                text: text
                    .ok_or_else(|| format!("{source}: expected text, a number, true or false"))?,
                source,
            });
        }
    }
    Ok(given)
}

fn setting_named(written: &str) -> Option<&'static Setting> {
    let name = written.trim().to_lowercase().replace(['_', ' '], "-");
    SETTINGS.iter().find(|setting| setting.name.trim_end_matches('s') == name.trim_end_matches('s'))
}

/// Names the setting on a line that is not TOML, without quoting anything: it may hold a password.
fn explain(text: &str, offset: usize, message: &str) -> String {
    let line = text.lines().nth(line_of(text, offset) - 1).unwrap_or_default();
    let named = line.split(['=', ':', '"', '\'']).next().and_then(setting_named);
    let key = named.map_or(String::new(), |setting| format!("{}: ", setting.name));
    let hint = typing_hint(line)
        .unwrap_or("write key = value, with quotes around text, as in queue = \"5s\"");
    format!("{key}{message} ({hint})")
}

/// An unquoted `api.example.com = 5` is a chain of nested tables to TOML.
fn flatten(prefix: &str, hosts: &DeTable<'_>, texts: &mut Vec<(usize, Option<String>)>) {
    for (key, value) in hosts {
        let host = format!("{prefix}{}", key.get_ref());
        match value.get_ref() {
            DeValue::Table(rest) => flatten(&format!("{host}."), rest, texts),
            _ => texts.push((value.span().start, scalar(value).map(|cap| format!("{host}={cap}")))),
        }
    }
}

fn scalar(value: &Spanned<DeValue<'_>>) -> Option<String> {
    match value.get_ref() {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .ok()
            .map(|number| number.to_string()),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(switch) => Some(switch.to_string()),
        _ => None,
    }
}
