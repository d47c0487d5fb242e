//! Merges flags, variables and the config file, in that order of precedence.

use std::{collections::HashSet, env, path::PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::{
    Given, file,
    options::{Options, SETTINGS},
    values,
};

const CONFIG_VARIABLE: &str = "QUOTA_PROXY_CONFIG";

pub(super) fn command() -> Command {
    let config = Arg::new("config")
        .long("config")
        .value_name("FILE")
        .value_parser(clap::value_parser!(PathBuf))
        .help(format!(
            "TOML file whose keys are these flags; reloaded on SIGHUP [env: {CONFIG_VARIABLE}]"
        ));
    let settings = SETTINGS.iter().map(|setting| {
        Arg::new(setting.name)
            .long(setting.name)
            .value_name(setting.value)
            .help(format!("{} [env: {}]", setting.help, setting.variable))
            .allow_negative_numbers(true)
            .action(if setting.is_list() { ArgAction::Append } else { ArgAction::Set })
    });
    Command::new("forward-proxy")
        .version(env!("CARGO_PKG_VERSION"))
        .about("A forward proxy with a hard cap on connections per host")
        .after_help("A flag beats its variable, which beats the file.")
        .args_override_self(true)
        .args(settings)
        .arg(config)
}

pub(super) fn load(flags: &ArgMatches) -> Result<Options, String> {
    let variable = env::var_os(CONFIG_VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from);
    let path = flags.get_one::<PathBuf>("config").cloned().or(variable);
    let mut sources = [
        path.map(|path| file::read(&path)).transpose()?.unwrap_or_default(),
        Vec::new(),
        Vec::new(),
    ];
    for setting in SETTINGS {
        match env::var(setting.variable) {
            Ok(text) if text.trim().is_empty() => {}
            Ok(text) => sources[1].push(Given {
                setting,
                text,
                source: format!("{} ({})", setting.variable, setting.name),
            }),
            Err(env::VarError::NotPresent) => {}
            Err(_) => return Err(format!("{}: not valid UTF-8", setting.variable)),
        }
        let texts = flags.get_many::<String>(setting.name).into_iter().flatten();
        sources[2].extend(texts.map(|text| Given {
            setting,
            text: text.clone(),
            source: format!("--{}", setting.name),
        }));
    }

    let (mut options, mut discarded) = (Options::new(), Options::new());
    for (rank, source) in sources.iter().enumerate() {
        reject_repeated_hosts(source)?;
        for given in source {
            // Host rules are overridden one by one, so that adding a flag removes no cap.
            let name = given.setting.name;
            let overridden = name != "host-limit"
                && sources[rank + 1..].iter().flatten().any(|later| later.setting.name == name);
            // An overridden value is still checked, so that no mistake lies in wait.
            apply(given, if overridden { &mut discarded } else { &mut options })?;
        }
    }
    Ok(options)
}

/// Two spellings of one host would otherwise let one cap win unnoticed.
fn reject_repeated_hosts(source: &[Given]) -> Result<(), String> {
    let mut seen = HashSet::new();
    for given in source.iter().filter(|given| given.setting.name == "host-limit") {
        let mut hosts = given.text.split(',').filter_map(|rule| values::host_limit(rule).ok());
        if let Some((host, _)) = hosts.find(|(host, _)| !seen.insert(host.clone())) {
            return Err(format!("{}: {host} has two rules", given.source));
        }
    }
    Ok(())
}

fn apply(Given { setting, text, source }: &Given, options: &mut Options) -> Result<(), String> {
    // dprl reads an empty address or password as none.
    if text.is_empty() && setting.name.starts_with("redis-") {
        if ["redis-addr", "redis-url"].contains(&setting.name) {
            options.redis.url = None;
        }
        return Ok(());
    }
    if setting.is_list() && setting.name != "host-limit" && text.trim_matches([' ', ',']).is_empty()
    {
        return Err(format!("{source}: the list is empty; leave the setting out for its default"));
    }
    let keeps_spaces = ["auth", "redis-password"].contains(&setting.name);
    let items = text.split(|character| character == ',' && setting.is_list());
    let mut items = items
        .map(|item| if keeps_spaces { item } else { item.trim() })
        .filter(|item| !(setting.is_list() && item.is_empty()));
    items.try_for_each(|item| {
        (setting.apply)(options, item).map_err(|reason| match setting.is_secret() {
            true => format!("{source}: {reason}"),
            false => format!("{source}: bad value {item:?}: {reason}"),
        })
    })
}
