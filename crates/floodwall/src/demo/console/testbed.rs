//! Sets up the console demo: a daemon with a store, a console on loopback, neighbours and a fleet.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::Context;
use floodwall_api_types::NewToken;
use floodwall_client::{Client, DaemonUrl, Token};
use serde_json::json;
use tempfile::TempDir;

use super::baselines;
use super::cleanup::FolderCleanup;
use super::fleet::Fleet;
use super::flows::{FLOWS, WEB};
use super::traffic::Traffic;
use crate::demo::daemon::{self, ASN, Daemon, SOCKET, TAKES_BLACKHOLES};
use crate::demo::hosts::{SERVER_LINK, listen};
use crate::demo::router::Router;

const DETECTOR: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
const EDGE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 3);
const SHOP: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 4);
const SHOP_ASN: u32 = 64497;

/// The game host uses a token. The web shop has a session, and announces one rule too many.
const CUSTOMERS: &str = "\
    [blackhole]\nprefixes = ['198.18.0.0/16']\n\
    [[customer]]\nname = 'game-host'\nprefixes = ['198.18.7.0/24']\nmax-rules = 10\nmax-blackholes = 2\n\
    [[customer]]\nname = 'web-shop'\nprefixes = ['198.18.8.0/24']\nmax-rules = 1\n";
/// The web server's group only alerts. The short hold lets an attack on the other group end soon.
const DETECT_GROUPS: &str = "\
    [[detect]]\nname = 'web'\nprefixes = ['198.18.0.1/32']\nthreshold = '400pps'\n\
    [[detect]]\nname = 'game-host'\nprefixes = ['198.18.7.32/27']\nthreshold = '400pps'\n\
    mode = 'mitigate'\nhold = '3s'\n";

pub struct Testbed {
    pub daemon: Daemon,
    /// The neighbour that announces a rule, as another maker's detector would.
    pub detector: Router,
    /// The neighbour that only receives.
    pub edge: Router,
    /// The neighbour that is a customer.
    pub shop: Router,
    /// One for each site, or none if the process lacks the privileges to create test hosts.
    pub traffic: Vec<Traffic>,
    console: SocketAddr,
    fleet: Fleet,
    folder: Folder,
}

struct Folder {
    files: TempDir,
    _cleanup: Option<FolderCleanup>,
}

impl Folder {
    fn create() -> anyhow::Result<Self> {
        let files = daemon::folder()?;
        let _cleanup = FolderCleanup::start(files.path());
        Ok(Self { files, _cleanup })
    }
}

impl Testbed {
    /// Creates the hosts, and starts the daemon on the server. Also returns the filter's hook.
    pub fn with_traffic() -> anyhow::Result<(Self, String)> {
        let (traffic, server, outside) = Traffic::create_hosts(&FLOWS, &[DETECTOR, EDGE, SHOP])?;
        let neighbors = outside.run(|| Ok([listen(DETECTOR)?, listen(EDGE)?, listen(SHOP)?]))?;
        let folder = Folder::create()?;
        let fleet = Fleet::with_traffic(folder.files.path(), &server, &outside)?;
        // A listener opened here stays on the real loopback, though the daemon runs on the server.
        let api = listen(Ipv4Addr::LOCALHOST)?;
        let testbed = server.run(|| Self::start(folder, api, neighbors, fleet, Some(traffic)))?;
        let hook = testbed.daemon.hook()?;
        Ok((testbed, hook))
    }

    /// Starts a daemon with no interface, and with its neighbours and members on loopback.
    pub fn without_traffic() -> anyhow::Result<Self> {
        let [api, detector, edge, shop] =
            [1, 2, 3, 4].map(|host| listen(Ipv4Addr::new(127, 0, 0, host)));
        let folder = Folder::create()?;
        let fleet = Fleet::without_traffic(folder.files.path())?;
        Self::start(folder, api?, [detector?, edge?, shop?], fleet, None)
    }

    fn start(
        folder: Folder,
        api: TcpListener,
        [detector, edge, shop]: [TcpListener; 3],
        mut fleet: Fleet,
        traffic: Option<Traffic>,
    ) -> anyhow::Result<Self> {
        let interface = traffic.is_some().then_some(SERVER_LINK);
        let head = daemon::configuration(WEB, &[detector.local_addr()?], interface);
        let configuration = [
            head.as_str(),
            &daemon::neighbor_table(edge.local_addr()?, ASN),
            TAKES_BLACKHOLES,
            &daemon::neighbor_table(shop.local_addr()?, SHOP_ASN),
            "customer = 'web-shop'\nvalidation = 'off'\n",
            CUSTOMERS,
            interface.map_or("", |_| DETECT_GROUPS),
            &fleet.tables,
        ];
        Ok(Self {
            console: api.local_addr()?,
            daemon: Daemon::start_with_console(
                &configuration.concat(),
                folder.files.path(),
                api,
                baselines::learn,
            )?,
            detector: Router::accept(&detector, DETECTOR, ASN)?,
            edge: Router::accept(&edge, EDGE, ASN)?,
            shop: Router::accept(&shop, SHOP, SHOP_ASN)?,
            traffic: traffic.into_iter().chain(fleet.traffic.drain(..)).collect(),
            fleet,
            folder,
        })
    }

    /// Creates a token, and returns its secret. With no `customer` it has every right.
    pub fn token(&self, name: &str, customer: Option<&str>) -> anyhow::Result<String> {
        let request = json!({ "name": name, "customer": customer });
        Ok(self.daemon.post::<NewToken>("/tokens", &request)?.secret)
    }

    /// Returns a client that acts as the token with this secret.
    pub fn client(&self, secret: &str) -> anyhow::Result<Client> {
        let url = DaemonUrl::parse(&format!("http://{}", self.console))?;
        let token = Token::parse(secret).map_err(anyhow::Error::msg)?;
        Ok(Client::remote(url, token, None))
    }

    pub fn sign_in_url(&self, secret: &str) -> String {
        format!("http://{}/#token={secret}", self.console)
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.files.path().join(SOCKET)
    }

    /// Stops the daemons, and removes their files.
    pub fn close(self) -> anyhow::Result<()> {
        // Close the sessions first, or the daemon would wait for them to read its NOTIFICATION.
        drop((self.detector, self.edge, self.shop));
        self.daemon.stop()?;
        self.fleet.stop()?;
        (self.folder.files.close()).context("cannot remove the demo's folder")
    }
}
