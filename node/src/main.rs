//! `parp-node`.

fn main() -> std::process::ExitCode {
    parp_node::cli::main(std::env::args_os())
}
