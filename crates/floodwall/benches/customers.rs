//! Measures how the time to add a rule grows with the number of customers.
//!
//! `cargo bench -p floodwall --bench customers`. As root the rules also go into the kernel.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use floodwall_testkit::e2e::{
    Daemon, HttpClient, LOOPBACK_FILTER, Neighbor, free_address, passive_neighbor,
};
use floodwall_testkit::host::isolate;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

const CUSTOMERS: [u32; 2] = [10, 1000];
const RULES_EACH: u32 = 100;
/// The operator's limits on sources, which every limit of a customer's is checked against.
const SOURCE_LIMITS: u32 = 1000;
const ROUNDS: u32 = 300;

/// A daemon at which every customer has a session and a token, and which has one upstream.
struct Provider {
    _daemon: Daemon,
    tokens: Vec<HttpClient>,
    operator: HttpClient,
    _sessions: Vec<Neighbor>,
}

/// Returns an address in the /24 of a customer.
fn host(customer: u32, number: u32) -> Ipv4Addr {
    Ipv4Addr::from(0x0a00_0000 | customer << 8 | number & 0xff)
}

fn session_address(customer: u32) -> Ipv4Addr {
    Ipv4Addr::from(0x7f09_0001 + 2 * customer)
}

impl Provider {
    fn start(customers: u32, filter: &str) -> Self {
        let (api, upstream) = (free_address(), passive_neighbor(2, 64500));
        let mut config = format!(
            "{filter}[api]\nlisten = '{api}'\n[[policy.all]]\nthen = 'accept'\n\
             {upstream}export = 'all'\nmax-rules-out = 500\n"
        );
        for n in 0..customers {
            let (prefix, address) = (host(n, 0), session_address(n));
            let _ = write!(
                config,
                "[[customer]]\nname = 'c{n}'\nprefixes = ['{prefix}/24']\n\
                 [[neighbor]]\naddress = '{address}'\nasn = {}\npassive = true\n\
                 customer = 'c{n}'\nvalidation = 'off'\n",
                n + 1
            );
        }
        let daemon = Daemon::start(&config);
        let limits = (0..SOURCE_LIMITS).map(|n| {
            format!(
                "src 100.64.{}.{} proto tcp then limit 1Mbit/s\n",
                n >> 8,
                n & 0xff
            )
        });
        let socket = daemon.socket_client();
        let token = |request: Value| {
            let made = socket
                .request("POST /api/v1/tokens", &request.to_string())
                .json();
            HttpClient::new(api, made["secret"].as_str())
        };
        let operator = token(json!({"name": "noc"}));
        (operator.request(
            "POST /api/v1/rules/apply?name=limits",
            &limits.collect::<String>(),
        ))
        .json();
        let mut sessions = Vec::from_iter((0..customers).map(|n| announce(n, daemon.address)));
        sessions.push(Neighbor::dial(daemon.address, 2, 64500));
        let tokens = (0..customers)
            .map(|n| token(json!({"name": format!("t{n}"), "customer": format!("c{n}")})));
        let tokens = tokens.collect();
        let active = customers * RULES_EACH + SOURCE_LIMITS;
        daemon.expect("status", json!({"rules": {"active": active}}));
        Self {
            _daemon: daemon,
            tokens,
            operator,
            _sessions: sessions,
        }
    }

    /// Returns the milliseconds that each kind of add takes, for a new rule of one customer.
    fn round(&self, round: u32) -> [f64; 3] {
        let customer = round.wrapping_mul(7919) % self.tokens.len() as u32;
        let (token, operator) = (&self.tokens[customer as usize], &self.operator);
        let rule = |port: u32| {
            format!(
                "dst {} proto udp dport {port} then limit 10Mbit/s",
                host(customer, round)
            )
        };
        let add = |client: &HttpClient, port: u32, dry_run: bool| {
            let started = Instant::now();
            // The command line and the console ask for the findings too.
            post(client, "check", json!({"rule": rule(port)}));
            let added = post(
                client,
                "rules",
                json!({"rule": rule(port), "dry_run": dry_run}),
            );
            assert!(dry_run || added["state"] == "active", "{added}");
            started.elapsed().as_secs_f64() * 1000.0
        };
        let port = 1000 + 2 * round;
        [
            add(token, port, true),
            add(token, port, false),
            add(operator, port + 1, false),
        ]
    }
}

/// Opens a customer's session, and announces its rules, half of which limit.
fn announce(customer: u32, daemon: SocketAddr) -> Neighbor {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("there is a free descriptor");
    let source = SocketAddr::from((session_address(customer), 0));
    (socket
        .bind(&source.into())
        .and_then(|()| socket.connect(&daemon.into())))
    .expect("the daemon listens");
    let mut session = Neighbor::open(socket.into(), 2, customer + 1);
    for n in 0..RULES_EACH {
        let action = if n % 2 == 0 { "drop" } else { "limit 5Mbit/s" };
        session.announce(&format!(
            "dst {} proto udp sport 123 then {action}",
            host(customer, n)
        ));
    }
    session
}

/// Sends a request by hand, since setting up an HTTP client takes longer than the daemon does.
fn post(client: &HttpClient, route: &str, body: Value) -> Value {
    let body = body.to_string();
    let rest = format!("Content-Length: {}\r\n\r\n{body}", body.len());
    (client.send_raw(&format!("POST /api/v1/{route}"), &rest)).json()
}

fn main() {
    let most = getrlimit(Resource::Nofile).maximum;
    let limit = Rlimit {
        current: most,
        maximum: most,
    };
    setrlimit(Resource::Nofile, limit).expect("a process may raise its own soft limit");
    // Each daemon has a namespace of its own, and the two take turns so that both meet the same host.
    let providers = CUSTOMERS.map(|count| {
        let filter = if isolate() { LOOPBACK_FILTER } else { "" };
        let namespace = (!filter.is_empty()).then(floodwall_testkit::e2e::Namespace::current);
        (Provider::start(count, filter), namespace)
    });
    let mut times = [(); 2].map(|()| [const { Vec::new() }; 3]);
    for round in 0..ROUNDS {
        for ((provider, namespace), times) in providers.iter().zip(&mut times) {
            namespace.iter().for_each(|it| it.enter());
            (times.iter_mut().zip(provider.round(round))).for_each(|(all, time)| all.push(time));
        }
    }
    let [few, many] = times.map(|rows| {
        rows.map(|mut all| {
            all.sort_by(f64::total_cmp);
            all[all.len() / 2]
        })
    });
    println!(
        "| Work, ms | 10 customers, 1,000 rules | 1,000 customers, 100,000 rules | Ratio |\n|---|--:|--:|--:|"
    );
    let rows = [
        "A customer's dry run",
        "A customer's add",
        "The operator's add",
    ];
    for ((name, few), many) in rows.into_iter().zip(few).zip(many) {
        println!("| {name} | {few:.2} | {many:.2} | {:.1} |", many / few);
    }
}
