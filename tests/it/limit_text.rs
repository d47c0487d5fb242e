use std::time::Duration;

use proptest::prelude::*;
use tower_quota::{Limit, Limits};

use crate::support::{ms, secs, seeded};

#[test]
fn reads_what_people_type() {
    let minute = secs(60);
    for (texts, limit) in [
        (
            &[
                "100/min",
                "100 per minute",
                "100r/m",
                "100 requests a minute",
                "100 RPM",
                "\u{feff}100\u{a0}/min\r\n",
            ][..],
            Limit::per_minute(100),
        ),
        (&["10 / 10s", "10 per 10 seconds", "10 every 10000ms"], Limit::gcra(10, secs(10))),
        (&["1,000/Hour", "1_000/h", "1000 an hour"], Limit::per_hour(1_000)),
        (&["0.5/s", ".5/sec", "0.500/s"], Limit::per_second(0.5)),
        (&["5r/s", "5 req/second", "5rps"], Limit::per_second(5)),
        (
            &["60/min burst 5", "60/min, burst=5", "60/MIN; Burst: 5"],
            Limit::per_minute(60).burst(5),
        ),
        (&["3/1h30m", "3/1h 30m", "3/1.5 hours"], Limit::gcra(3, secs(5_400))),
        (&["1/250ms bucket 5"], Limit::token_bucket(5, 1, ms(250))),
        (&["10/min fixed", "10/min fixed window"], Limit::fixed_window(10, minute)),
        (&["10/min sliding"], Limit::sliding_window(10, minute)),
        (&["25 concurrent", "concurrent 25"], Limit::concurrent(25)),
        (
            &["90000/min unit tokens", "90,000 per minute, UNIT=Tokens"],
            Limit::per_minute(90_000).unit("tokens"),
        ),
        (
            &[
                "9/min fixed unit gpt-4_in named llm block 1h",
                "9/min fixed block 1h named llm unit gpt-4_in",
            ],
            Limit::fixed_window(9, minute).unit("gpt-4_in").named("llm").block_for(secs(3_600)),
        ),
        (&["Unlimited"], Limit::unlimited()),
        (
            &["5/min block 1h named Login", "5/min named \"Login\" block for 60 min"],
            Limit::per_minute(5).block_for(secs(3_600)).named("Login"),
        ),
    ] {
        for text in texts {
            assert_eq!(text.parse(), Ok(limit.clone()), "{text:?}");
        }
    }
}

#[test]
fn errors_name_the_cause_and_show_an_example() {
    for (text, cause) in [
        ("0,5/s", "comma"),
        ("0,500/s", "comma"),
        ("1,00/s", "comma"),
        ("1.000,5/s", "comma"),
        ("1.000/h", "point"),
        ("100/M", "month"),
        ("100/3 months", "one month"),
        ("100/month sliding", "30d"),
        ("100/30d calendar", "one hour, day"),
        ("100/day zone Europe/Berlin", "only a calendar"),
        ("100/month zone Mars/Olympus", "unknown time zone"),
        ("100/month anchor 2024-01-31", "an offset"),
        ("100/month anchor 1960-01-31T00:00:00Z", "between 1970"),
        ("100", "period"),
        ("100/10", "unit"),
        ("10k/day", "plain digits"),
        ("5/s5s", "unexpected"),
        ("100/fortnight", "unknown unit"),
        ("", "expected a count"),
        ("NaN/s", "expected a count"),
        ("-1/s", "negative"),
        ("1/0s", "zero"),
        ("1/101 years", "100 years"),
        ("99999999999999999999999/s", "10^12"),
        ("0.0000001/s", "six decimals"),
        ("2.5 concurrent", "whole"),
        ("10/s fixed burst 3", "unexpected"),
        ("10/s, 100/min", "unexpected"),
        ("90000 tokens/min", "unit"),
        ("1/s unit", "unit"),
        ("1/s unit jetón", "unit"),
        ("1/s named \"open", "not closed"),
    ] {
        let message = text.parse::<Limit>().unwrap_err().to_string();
        assert!(message.contains(cause) && message.contains("100/min"), "{text:?}: {message}");
    }
}

#[test]
fn nonsense_has_a_result_form() {
    assert!(Limit::try_gcra(1, Duration::ZERO).unwrap_err().to_string().contains("period is zero"));
    assert!(Limit::try_gcra(f64::NAN, secs(1)).is_err());
    assert!(Limit::try_fixed_window(-1, secs(1)).is_err());
    assert!(Limit::try_sliding_window(1e13, secs(1)).is_err());
    assert!(Limit::try_token_bucket(5, 0, secs(1)).is_err());
    assert!(Limit::try_concurrent(1.5).is_err());
    assert!(Limit::concurrent(1).try_burst(2).is_err());
    assert!(Limit::per_second(1).try_block_for(Duration::MAX).is_err());
}

#[test]
#[should_panic(expected = "the count is -3")]
fn nonsense_in_code_panics_with_the_reason() {
    let _ = Limit::per_minute(-3);
}

#[test]
fn a_unit_is_a_short_ascii_word_kept_in_lower_case() {
    let limit = Limit::per_minute(90_000);
    assert_eq!(limit.unit_name(), None);
    assert_eq!(limit.clone().unit("Tokens").to_string(), "90000/min unit tokens");
    for unit in ["a", "7", "GPT-4_in", &"x".repeat(32)] {
        assert_eq!(limit.clone().unit(unit).unit_name(), Some(unit.to_lowercase().as_str()));
    }
    for unit in ["", "a b", "a.b", "é", "a\r\n", "a\0", "\"", &"x".repeat(33)] {
        assert!(limit.clone().try_unit(unit).is_err(), "{unit:?}");
    }
}

#[test]
#[should_panic(expected = "unit")]
fn an_impossible_unit_in_code_panics() {
    let _ = Limit::per_minute(1).unit("input tokens");
}

#[test]
fn serde_uses_the_text_form() {
    let limit: Limit = serde_json::from_str(r#""60 per minute burst 5""#).unwrap();
    assert_eq!(serde_json::to_string(&limit).unwrap(), r#""60/min burst 5""#);
    assert!(serde_json::from_str::<Limit>(r#""0,5/s""#).unwrap_err().to_string().contains("comma"));
}

#[test]
fn a_semicolon_separates_limits_unless_it_is_quoted_or_before_an_option() {
    for (text, parts) in [
        ("\u{feff}10/s;1000/day;\r\n", &["10/s", "1000/day"][..]),
        ("5/min; block 15min", &["5/min block 15min"]),
        ("5/min; block 15min; .5/s; burst 2", &["5/min block 15min", "0.5/s burst 2"]),
        ("Unlimited; concurrent 2; unlimited", &["unlimited", "2 concurrent", "unlimited"]),
        (r#"1/s named "a\"; 2/s"; 3/s"#, &[r#"1/s named "a\"; 2/s""#, "3/s"]),
        (r#"1/s named a"b; 2/s named c"d"#, &[r#"1/s named a"b"#, r#"2/s named c"d"#]),
        ("none", &[]),
    ] {
        let expected: Limits = parts.iter().map(|part| part.parse().unwrap()).collect();
        assert_eq!(text.parse(), Ok(expected), "{text:?}");
    }
}

#[test]
fn an_error_in_a_list_names_its_part() {
    for (text, cause) in [
        ("10/s; 5/fortnight; 1/day", r#"part 2, "5/fortnight": unknown unit"#),
        ("10/s; 1/day; -1/s", r#"part 3, "-1/s": a count cannot be negative"#),
        ("1/s; 5/min; blok 1h", r#"part 2, "5/min; blok 1h": unexpected "blok 1h""#),
        ("10/s, 1000/day", "unexpected"),
        ("10/s;; 1000/day", "unexpected"),
        (" ", "expected a count"),
        (";", "expected a count"),
    ] {
        let message = text.parse::<Limits>().unwrap_err().to_string();
        assert!(message.contains(cause) && message.contains("10/s; 1000/day"), "{message}");
    }
    assert!("10/s; 1000/day".parse::<Limit>().unwrap_err().to_string().contains("`Limits`"));
}

fn any_limit() -> impl Strategy<Value = Limit> {
    let amount = || {
        prop_oneof![
            (1..5_000).prop_map(|n| f64::from(n) / 1_000.0),
            (1..99).prop_map(|n| f64::from(n) / 7.0),
            1e-6..1e12
        ]
    };
    let period = || {
        prop_oneof![
            (1..200_000_u64).prop_map(secs),
            (1..5_000_u64).prop_map(ms),
            (1..3_000_000_000_000_000_u64).prop_map(Duration::from_micros)
        ]
    };
    (0..7, amount(), amount(), period(), prop::option::of(period()), prop::option::of(".*"))
        .prop_map(|(kind, a, b, period, block, name)| {
            let limit = match kind {
                0 => Limit::gcra(a, period),
                1 => Limit::gcra(a, period).burst(b),
                2 => Limit::token_bucket(a, b, period),
                3 => Limit::fixed_window(a, period),
                4 => Limit::sliding_window(a, period),
                5 => Limit::concurrent(a.floor()),
                _ => Limit::unlimited(),
            };
            name.into_iter().fold(limit.block_for(block.unwrap_or_default()), Limit::named)
        })
}

proptest! {
    #![proptest_config(seeded(2_000))]

    #[test]
    fn display_round_trips(limit in any_limit()) {
        prop_assert_eq!(limit.to_string().parse(), Ok(limit));
    }

    #[test]
    fn a_list_round_trips_as_text_and_through_serde(limits in prop::collection::vec(any_limit(), 0..4)) {
        let limits = Limits::from(limits);
        prop_assert_eq!(limits.to_string().parse(), Ok(limits.clone()));
        let json = serde_json::to_value(&limits).unwrap();
        prop_assert_eq!(&json, &limits.to_string());
        prop_assert_eq!(serde_json::from_value::<Limits>(json).unwrap(), limits);
    }

    #[test]
    fn display_round_trips_with_a_unit(limit in any_limit(), unit in "[a-zA-Z0-9_-]{1,32}|named|block|unit|for|-|5") {
        let limit = limit.unit(unit);
        prop_assert_eq!(limit.to_string().parse(), Ok(limit));
    }
}
