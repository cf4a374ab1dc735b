#![no_main]

libfuzzer_sys::fuzz_target!(init: parp_fuzz::prepare(parp_fuzz::seeds::beacon), |bytes: &[u8]| {
    parp_fuzz::within_limit(bytes, parp_fuzz::targets::beacon)
});
