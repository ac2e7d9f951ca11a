//! The console demo's fleet: two more daemons that get the first one's rules, and a dead member.
//!
//! With traffic, each of the two filters a site of its own, which has the same server addresses as
//! the first daemon's, and exports its samples to the first daemon's detector.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Context;
use floodwall_api_types::NewToken;
use serde_json::json;
use tokio::net::TcpSocket;

use super::flows::SITE_FLOWS;
use super::traffic::Traffic;
use crate::demo::daemon::{self, ASN, Daemon};
use crate::demo::hosts::{Host, SERVER_LINK, listen};

/// The names of the members that run, with their configuration. The second is at its limit.
const LIVE: [(&str, &str); 2] = [("paris", ""), ("oslo", "[limits]\nrules = 4\n")];
const DEAD: &str = "lisbon";
const DEAD_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 13);
const SFLOW_PORT: u16 = 6343;

#[derive(Default)]
pub struct Fleet {
    /// The tables by which the first daemon peers with the members, follows them and collects from them.
    pub tables: String,
    /// The traffic of the members' sites.
    pub traffic: Vec<Traffic>,
    daemons: Vec<Daemon>,
    /// Sockets that are bound but never listen, so that no other program can take their ports.
    reserved_ports: Vec<TcpSocket>,
}

impl Fleet {
    /// Starts each member on a host of its own, with a link to `server`.
    pub fn with_traffic(folder: &Path, server: &Host, outside: &Host) -> anyhow::Result<Self> {
        let mut fleet = Self::default();
        fleet.tables += &format!("[flows]\nlisten = ['0.0.0.0:{SFLOW_PORT}']\n");
        for (((name, limits), flows), subnet) in LIVE.into_iter().zip(&SITE_FLOWS).zip(101..) {
            let (traffic, site, _) = Traffic::create_hosts(flows, &[])?;
            let [first, address] = [1, 2].map(|host| Ipv4Addr::new(198, 18, subnet, host));
            server.link_to(&site, name, [first, address])?;
            let more = format!(
                "{limits}[flows.export]\ncollectors = ['{first}:{SFLOW_PORT}']\nsample-rate = 5\n\
                 [[interface]]\nname = '{SERVER_LINK}'\n"
            );
            site.run(|| fleet.start_member(folder, name, [first, address], &more))?;
            fleet.add_exporter(name, address);
            fleet.traffic.push(traffic);
        }
        outside.add_address(DEAD_ADDRESS)?;
        outside.run(|| fleet.add_dead_member(folder, DEAD_ADDRESS))?;
        fleet.add_exporter(DEAD, DEAD_ADDRESS);
        Ok(fleet)
    }

    /// Starts the members on loopback, with no interface.
    pub fn without_traffic(folder: &Path) -> anyhow::Result<Self> {
        let (mut fleet, loopback) = (Self::default(), |host| Ipv4Addr::new(127, 0, 0, host));
        for ((name, limits), host) in LIVE.into_iter().zip(11..) {
            fleet.start_member(folder, name, [loopback(1), loopback(host)], limits)?;
        }
        fleet.add_dead_member(folder, loopback(13))?;
        Ok(fleet)
    }

    pub fn stop(self) -> anyhow::Result<()> {
        self.daemons.into_iter().try_for_each(Daemon::stop)
    }

    /// Starts a daemon at `address`, which waits for the first daemon to connect from `first`.
    fn start_member(
        &mut self,
        folder: &Path,
        name: &str,
        [first, address]: [Ipv4Addr; 2],
        more: &str,
    ) -> anyhow::Result<()> {
        // The daemon can listen at a reserved port, as both sockets have SO_REUSEADDR.
        let (bgp, api) = (self.reserve_port(address)?, listen(address)?);
        let configuration = format!(
            "asn = {ASN}\nrouter-id = '{address}'\nlisten = ['{bgp}']\n[filter]\nlinger = 0\n\
             [[neighbor]]\naddress = '{first}'\nasn = {ASN}\npassive = true\nvalidation = 'off'\n{more}"
        );
        let (home, api_address) = (folder.join(name), api.local_addr()?);
        fs::create_dir(&home).context("cannot make a member's folder")?;
        let daemon = Daemon::start_with_console(&configuration, &home, api, |_| Ok(()))?;
        let request = json!({ "name": "fleet", "read_only": true });
        let token: NewToken = daemon.post("/tokens", &request)?;
        self.daemons.push(daemon);
        self.add_member(folder, name, api_address, &token.secret)?;
        self.tables += &daemon::neighbor_table(bgp, ASN);
        self.tables += &format!("description = '{name}'\nreflector-client = true\n");
        Ok(())
    }

    /// Adds a member whose API and BGP port refuse every connection.
    fn add_dead_member(&mut self, folder: &Path, address: Ipv4Addr) -> anyhow::Result<()> {
        let closed = self.reserve_port(address)?;
        self.add_member(folder, DEAD, closed, "fw_unused")?;
        self.tables += &daemon::neighbor_table(closed, ASN);
        self.tables += &format!("description = '{DEAD}'\n{}", daemon::TAKES_BLACKHOLES);
        Ok(())
    }

    fn add_member(
        &mut self,
        folder: &Path,
        name: &str,
        api: SocketAddr,
        secret: &str,
    ) -> anyhow::Result<()> {
        let token_file = format!("{name}.token");
        (File::options().write(true).create_new(true).mode(0o600))
            .open(folder.join(&token_file))
            .and_then(|mut file| file.write_all(secret.as_bytes()))
            .context("cannot write a member's token")?;
        self.tables += &format!(
            "[[member]]\nname = '{name}'\nurl = 'http://{api}'\ntoken-file = '{token_file}'\n"
        );
        Ok(())
    }

    fn add_exporter(&mut self, name: &str, address: Ipv4Addr) {
        self.tables += &format!("[[flows.exporter]]\nname = '{name}'\naddress = '{address}'\n");
    }

    fn reserve_port(&mut self, address: Ipv4Addr) -> anyhow::Result<SocketAddr> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        (socket.bind((address, 0).into())).with_context(|| format!("cannot bind {address}"))?;
        let reserved = socket.local_addr()?;
        self.reserved_ports.push(socket);
        Ok(reserved)
    }
}
