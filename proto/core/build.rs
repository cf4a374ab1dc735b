//! Compiles the wire schema with protox, so that nobody needs `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=parp.proto");
    prost_build::Config::new().bytes(["."]).compile_fds(protox::compile(["parp.proto"], ["."])?)?;
    Ok(())
}
