//! Header values for numbers, mostly without formatting or allocation.

use std::cell::RefCell;

use http::HeaderValue;

const TABLE_SIZE: usize = 10_000;

/// "0000", "0001" and so on, end to end.
static DIGITS: &str = {
    static BYTES: [u8; 4 * TABLE_SIZE] = {
        let mut bytes = [0; 4 * TABLE_SIZE];
        let mut index = 0;
        while index < bytes.len() {
            bytes[index] = b'0' + (index / 4 / [1_000, 100, 10, 1][index % 4] % 10) as u8;
            index += 1;
        }
        bytes
    };
    match str::from_utf8(&BYTES) {
        Ok(digits) => digits,
        Err(_) => unreachable!(),
    }
};

#[inline]
pub(super) fn value(number: u64) -> HeaderValue {
    if number >= TABLE_SIZE as u64 {
        return HeaderValue::from(number);
    }
    let end = 4 * (number as usize + 1);
    let length = 1 + usize::from(number > 9) + usize::from(number > 99) + usize::from(number > 999);
    HeaderValue::from_static(&DIGITS[end - length..end])
}

/// For a number that recurs, such as a limit: a large one is formatted once for each thread.
#[inline]
pub(super) fn recurring(number: u64) -> HeaderValue {
    thread_local! {
        static RECENT: RefCell<Vec<(u64, HeaderValue)>> = const { RefCell::new(Vec::new()) };
    }
    if number < TABLE_SIZE as u64 {
        return value(number);
    }
    let cached = RECENT.try_with(|recent| {
        let mut recent = recent.borrow_mut();
        if let Some((_, known)) = recent.iter().find(|(known, _)| *known == number) {
            return known.clone();
        }
        let fresh = value(number);
        recent.truncate(7);
        recent.insert(0, (number, fresh.clone()));
        fresh
    });
    cached.unwrap_or_else(|_| value(number))
}
