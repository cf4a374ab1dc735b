//! `parp`, the light client.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    parp_client::internals::main(std::env::args_os())
}
