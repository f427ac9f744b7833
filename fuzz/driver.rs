//! Runs the target named by `FUZZ_TARGET` under libFuzzer. See `fuzz/run`.

#![no_main]

use std::sync::OnceLock;

use streamlsh_fuzz::{FuzzTarget, TARGETS};

static TARGET: OnceLock<FuzzTarget> = OnceLock::new();

libfuzzer_sys::fuzz_target!(
    init: {
        // libFuzzer's panic hook aborts. It must not see panics of the `parquet` crate, which the reader
        // catches.
        let abort = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !streamlsh_connectors::format::is_catching_damage() {
                abort(panic);
            }
        }));
    },
    |input: &[u8]| {
        let named = || TARGETS.iter().find(|(name, _)| std::env::var("FUZZ_TARGET").as_deref() == Ok(name));
        TARGET.get_or_init(|| named().expect("FUZZ_TARGET names a target").1)(input);
    }
);
