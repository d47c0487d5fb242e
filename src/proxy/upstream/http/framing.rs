//! Whether a response can be served without the header lines that hyper dropped as malformed.
//!
//! Clients skip such lines, so the proxy does too. But if one was meant to give the body's length,
//! nobody knows where the response ends, and the rest could pass for the next one.

const FRAMING_NAMES: [&[u8]; 2] = [b"contentlength", b"transferencoding"];

/// `raw` is what the origin sent: any informational responses, the head, and perhaps more.
pub(super) fn is_in_doubt(raw: &[u8]) -> bool {
    let mut lines =
        raw.split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    while let Some(status_line) = lines.find(|line| !line.is_empty()) {
        let mut has_header_to_continue = false;
        for line in lines.by_ref().take_while(|line| !line.is_empty()) {
            if has_header_to_continue && matches!(line, [b' ' | b'\t', ..]) {
                continue;
            }
            has_header_to_continue = is_well_formed(line);
            if !has_header_to_continue && resembles_framing(line) {
                return true;
            }
        }
        if !is_informational(status_line) {
            break;
        }
    }
    false
}

fn is_informational(status_line: &[u8]) -> bool {
    status_line.get(9..12).is_some_and(|status| status[0] == b'1' && status != b"101")
}

fn resembles_framing(line: &[u8]) -> bool {
    let letters = line.iter().filter(|byte| byte.is_ascii_alphabetic()).map(u8::to_ascii_lowercase);
    FRAMING_NAMES.iter().any(|name| letters.clone().take(name.len()).eq(name.iter().copied()))
}

fn is_well_formed(line: &[u8]) -> bool {
    let Some(colon) = line.iter().position(|&byte| byte == b':') else { return false };
    let (name, value) = line.split_at(colon);
    let is_token = |byte: &u8| byte.is_ascii_alphanumeric() || b"-!#$%&'*+.^_`|~".contains(byte);
    name.trim_ascii_end().iter().all(is_token)
        && value.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control())
}
