//! `parp`, the light client.

fn main() -> std::process::ExitCode {
    parp_client::cli::main(std::env::args_os())
}
