//! A small internet of network namespaces, with no link to the machine's own network.

use std::cell::Cell;
use std::ffi::OsStr;
use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use tokio::process::{Child, Command};

use crate::anvil::TETHER;

const NEEDS: &str =
    "this scenario needs Linux, root, curl, and the packages iproute2, nftables, vde-switch and vde-wirefilter";

pub(super) struct Internet {
    wire: Host,
    hosts: Cell<u8>,
}

/// A namespace, which is deleted when this is dropped.
pub(super) struct Host {
    name: String,
    pub(super) ip: String,
    /// Its end of the cable, on the wire.
    port: String,
}

/// What a home router does with outgoing flows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Router {
    Usual,
    /// It gives each a random port, so no hole can be punched.
    Strict,
}

impl Internet {
    pub(super) fn new() -> Result<Self> {
        let tools = "for tool in ip nft tc curl vde_switch wirefilter; do command -v $tool; done";
        let has_tools = std::process::Command::new("sh").args(["-ec", tools]).output()?.status.success();
        ensure!(has_tools && rustix::process::geteuid().is_root(), NEEDS);
        let wire = Host::new(0).context(NEEDS)?;
        wire.sh("ip link add br0 type bridge; ip link set br0 up")?;
        Ok(Self { wire, hosts: 0.into() })
    }

    fn next_host(&self) -> Result<Host> {
        self.hosts.set(self.hosts.get() + 1);
        Host::new(self.hosts.get())
    }

    /// A host with a public address in a range of its own.
    pub(super) fn host(&self) -> Result<Host> {
        let host = self.next_host()?;
        let Host { name, ip, port } = &host;
        self.wire.sh(&format!(
            "ip link add {port} type veth peer name eth0 netns {name}; ip link set {port} master br0 up"
        ))?;
        host.sh(&format!("ip address add {ip}/8 dev eth0; ip link set eth0 up"))?;
        Ok(host)
    }

    /// A router, and a host behind it.
    pub(super) fn home(&self, kind: Router) -> Result<(Host, Host)> {
        let router = self.host()?;
        let host = self.next_host()?;
        let ports = if kind == Router::Strict { "fully-random" } else { "" };
        router.sh(&format!(
            "ip link add lan type veth peer name eth0 netns {}
            ip address add 192.168.1.1/24 dev lan; ip link set lan up; echo 1 >/proc/sys/net/ipv4/ip_forward
            nft add table home
            nft add chain home out '{{ type nat hook postrouting priority srcnat; }}'
            nft add rule home out oifname eth0 masquerade {ports}
            nft add chain home own '{{ type filter hook input priority filter; }}'
            nft add rule home own iifname eth0 ct state new drop",
            host.name
        ))?;
        host.sh("ip address add 192.168.1.2/24 dev eth0; ip link set eth0 up; ip route add default via 192.168.1.1")?;
        Ok((router, host))
    }

    /// Narrows a host's downlink.
    pub(super) fn limit(&self, host: &Host, rate: &str) -> Result<()> {
        self.wire
            .sh(&format!("tc qdisc replace dev {} root tbf rate {rate} burst 32kb latency 200ms", host.port))
            .map(drop)
    }

    /// Delays a host's link both ways, for as long as the returned program runs. Not every kernel has netem.
    pub(super) fn delay(&self, host: &Host, millis: u32, folder: &Path) -> Result<Child> {
        let port = &host.port;
        self.wire.sh(&format!(
            "ip tuntap add {port}a mode tap; ip tuntap add {port}b mode tap; ip link add {port}br type bridge
            ip link set {port} master {port}br; ip link set {port}a master {port}br up; ip link set {port}br up
            ip link set {port}b master br0 up"
        ))?;
        let script = format!(
            "sleep infinity | vde_switch --hub --tap {port}a --sock {port} &
            until [ -S {port}/ctl ]; do sleep 0.1; done
            sleep infinity | wirefilter -v {port}:tap://{port}b -d {millis}"
        );
        self.wire.start("sh", ["-c", &script], &folder.join(format!("{port}.log")))
    }

    /// Pulls a host's cable, or plugs it in again.
    pub(super) fn plug(&self, host: &Host, is_in: bool) -> Result<()> {
        self.wire.sh(&format!("ip link set {} {}", host.port, if is_in { "master br0" } else { "nomaster" })).map(drop)
    }
}

impl Host {
    fn new(number: u8) -> Result<Self> {
        let name = format!("parp{}-{number}", std::process::id());
        let made = std::process::Command::new("ip").args(["netns", "add", &name]).output()?;
        ensure!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr).trim());
        let host = Self { name, ip: format!("11.{number}.0.2"), port: format!("p{number}") };
        host.sh("ip link set lo up")?;
        Ok(host)
    }

    pub(super) fn sh(&self, script: &str) -> Result<String> {
        let output =
            std::process::Command::new("ip").args(["netns", "exec", &self.name, "sh", "-ec", script]).output()?;
        ensure!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Starts a program in the folder of `log`. It ends with all that it has started when the child is dropped.
    pub(super) fn start(
        &self,
        program: impl AsRef<OsStr>,
        args: impl IntoIterator<Item: AsRef<OsStr>>,
        log: &Path,
    ) -> Result<Child> {
        let file = std::fs::File::create(log)?;
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name, "sh", "-c", TETHER, "sh"]).arg(program).args(args);
        command.current_dir(log.parent().context("the log has no folder")?).process_group(0);
        // A child would take the user's settings for its own.
        command.env_clear().envs(std::env::vars_os().filter(|(name, _)| name == "PATH" || name == "PARP_LOG"));
        Ok(command.stdin(Stdio::piped()).stdout(file.try_clone()?).stderr(file).spawn()?)
    }

    /// The reply from a port on its loopback, to a POST of `body` or else to a GET.
    pub(super) async fn http(&self, port: u16, path: &str, body: Option<String>) -> Result<String> {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name, "curl", "--silent", "--noproxy", "*", "--max-time", "60"]);
        let mut file = tempfile::NamedTempFile::new()?;
        if let Some(body) = body {
            file.write_all(body.as_bytes())?;
            command
                .args(["-H", "content-type: application/json", "--data-binary"])
                .arg(format!("@{}", file.path().display()));
        }
        let output = command.arg(format!("http://127.0.0.1:{port}{path}")).kill_on_drop(true).output().await?;
        ensure!(output.status.success(), "port {port} of {} does not answer", self.ip);
        Ok(String::from_utf8(output.stdout)?)
    }

    pub(super) fn received_bytes(&self) -> Result<u64> {
        Ok(self.sh("cat /sys/class/net/eth0/statistics/rx_bytes")?.trim().parse()?)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = std::process::Command::new("ip").args(["netns", "delete", &self.name]).status();
    }
}
