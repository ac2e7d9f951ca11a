//! The service with a real store and engine, and no socket.

mod attack_owners;
mod attack_store;
mod attacks;
mod edits;
mod fairness;
mod health;
mod holders;
mod lookups;
mod others_holds;
mod scope;

use floodwall_api_types::{AddRule, AddToken, DeleteResult, LogEntry, LogQuery};
use floodwall_syntax::{parse_match, parse_prefix};
use tempfile::TempDir;

use super::*;
use crate::local_rules::OpenedStore;
use crate::model::RuleMetadata;
use crate::store::Folder;

struct TestDaemon {
    service: Arc<Service>,
    operator: Actor,
    folder: TempDir,
}

impl TestDaemon {
    async fn start(folder: TempDir, tables: &str) -> Self {
        let head = format!(
            "asn = 1\nrouter-id = '192.0.2.1'\nstate-dir = {:?}",
            folder.path()
        );
        let config = Config::parse("test", &format!("{head}\n{tables}")).unwrap();
        let (opened, stored) =
            OpenedStore::open(&config, Some(Folder::make(folder.path()))).unwrap();
        let (engine, _) = crate::engine::start(&config, None, stored).unwrap();
        let store = opened.start(engine.clone(), WRITE_CHECKS).unwrap();
        let recorder = Recorder::start(engine.clone(), store.clone()).unwrap();
        let notifier = Notifier::start(&config, Monitor::default(), None);
        let attacks = Attacks::start(store.clone(), notifier.clone(), Vec::new()).await;
        attacks.configure(&config);
        let (config, speaker) = (Arc::new(RwLock::new(config)), Monitor::default());
        let main_task = (mpsc::channel(1).0, mpsc::channel(1).0);
        Self {
            service: Service::new(
                config,
                engine,
                store,
                (speaker, Default::default(), Default::default()),
                (recorder, notifier, attacks, Default::default()),
                None,
                main_task,
            ),
            operator: Actor::operator("operator"),
            folder,
        }
    }

    async fn new(tables: &str) -> Self {
        Self::start(TempDir::new().unwrap(), tables).await
    }

    async fn restart(self, tables: &str) -> Self {
        assert!(self.service.store.stop().await);
        Self::start(self.folder, tables).await
    }

    async fn secret(&self, name: &str, prefixes: &[&str], read_only: bool) -> Result<String> {
        let request = token_request(name, prefixes, read_only);
        let token = self.service.add_token(&self.operator, request).await?;
        Ok(token.secret)
    }

    fn authenticate(&self, secret: &str) -> Option<Actor> {
        Some(self.service.authenticate(secret).ok()?.actor)
    }

    async fn token(&self, name: &str, prefixes: &[&str]) -> Actor {
        let secret = self.secret(name, prefixes, false).await.unwrap();
        self.authenticate(&secret).unwrap()
    }

    async fn add(&self, actor: &Actor, text: &str) -> Result<floodwall_api_types::AddResult> {
        match self.service.add_rule(actor, add_request(text)).await? {
            AddAnswer::Added(added) => Ok(added),
            AddAnswer::DryRun(_) => panic!("{text} was not added"),
        }
    }

    async fn delete(&self, actor: &Actor, text: &str) -> Result<DeleteResult> {
        self.service.delete_by_match(actor, text, false).await
    }

    async fn delete_for_all(&self, actor: &Actor, text: &str) -> Result<DeleteResult> {
        self.service.delete_by_match(actor, text, true).await
    }

    async fn metadata(&self, text: &str) -> Arc<RuleMetadata> {
        let report = self.service.engine.rule(parse_match(text).unwrap()).await;
        report.flatten().unwrap().rule.holds.best().unwrap().clone()
    }

    /// Returns the local rules as text, in their order of precedence.
    async fn rules(&self) -> Vec<String> {
        let (engine, vocabulary) = (&self.service.engine, self.service.vocabulary().await);
        let mut keys = engine.keys(RuleSearch::all(), |_| true).await.unwrap();
        keys.sort();
        let rules = engine.rules(keys).await.unwrap().into_iter();
        (rules.map(|it| {
            vocabulary.print_rule(&it.snapshot.nlri, &it.holds.best().unwrap().attributes)
        }))
        .collect()
    }

    async fn entries(&self, actor: &Actor) -> Vec<LogEntry> {
        let all = LogQuery {
            after: Some(0),
            limit: Some(1000),
            ..LogQuery::default()
        };
        self.service.log(actor, all).await.unwrap().0
    }

    /// Returns what an actor sees of the log, each entry as `ACTOR EVENT RULE`.
    async fn log(&self, actor: &Actor) -> Vec<String> {
        let brief = |entry: LogEntry| {
            let rule = entry.rule.unwrap_or("-".into());
            format!("{} {} {rule}", entry.actor, entry.event)
        };
        self.entries(actor).await.into_iter().map(brief).collect()
    }
}

fn add_request(text: &str) -> AddRule {
    AddRule {
        rule: text.into(),
        ..AddRule::default()
    }
}

fn token_request(name: &str, prefixes: &[&str], read_only: bool) -> AddToken {
    AddToken {
        customer: None,
        lifetime: None,
        name: name.into(),
        prefixes: prefixes.iter().map(ToString::to_string).collect(),
        read_only,
    }
}

#[tokio::test]
async fn what_version_1_stored_still_opens() {
    let folder = TempDir::new().unwrap();
    let database = rusqlite::Connection::open(folder.path().join("floodwall.db")).unwrap();
    database
        .execute_batch(include_str!("version-1.sql"))
        .unwrap();
    drop(database);
    let drafts = "[experimental]\ncapability-bits = 239\nredirect-attribute = 255\n\
        [[experimental.component]]\ntype = 200\nname = 'dns-flags'\nat = 'payload+2'\nsize = 2";
    let daemon = TestDaemon::start(folder, drafts).await;
    let rules = daemon.rules().await;
    assert_eq!(
        rules,
        [
            "dst 192.0.2.1 proto udp sport 123 then drop",
            "dst 192.0.2.2 dns-flags 1 then redirect-ip 192.0.2.9 as 65001",
            "dst 192.0.2.3 then redirect-ip 192.0.2.7",
            "dst 192.0.2.5 then drop",
            "proto udp then limit 5Mbit/s sample community 65000:80 large-community 1:2:3",
            "dst 2001:db8::/32 then redirect-ip 2001:db8:f::1",
            "rd 65000:1 dst 198.51.100.0/24 then redirect-vrf 65000:666 route-target 65000:1",
        ]
    );
    let counts = daemon.service.engine.summary().await.unwrap().counts;
    assert_eq!(counts.refused, 0);
    assert_eq!(
        daemon.log(&daemon.operator).await[1..],
        [
            "root via socket added dst 192.0.2.1 proto udp sport 123 then drop",
            "root via socket refused proto tcp then drop",
            "floodwall expired dst 192.0.2.4 then drop",
            "floodwall started -",
        ]
    );
    let expiring = daemon.metadata(&rules[0]).await;
    assert_eq!(
        expiring.expires.unwrap().to_string(),
        "3000-01-01T00:00:00.000Z"
    );
    assert_eq!(expiring.comment.as_deref(), Some("Zürich \"edge\""));
    let applied = daemon.metadata(&rules[6]).await;
    assert_eq!(applied.file.as_deref(), Some("/etc/floodwall/edge.rules"));
    let observed = daemon.metadata(&rules[3]).await;
    assert!(observed.observed && !applied.observed);
    for rule in [&rules[0], &rules[3], &rules[6]] {
        daemon.delete(&daemon.operator, rule).await.unwrap();
    }
    let prefixes = ["192.0.2.0/24", "2001:db8::/32"].map(|text| parse_prefix(text).unwrap());
    let customer = daemon.authenticate("first secret").unwrap();
    assert_eq!(
        (customer.prefixes, customer.read_only),
        (Some(prefixes.into_iter().collect()), false)
    );
    assert!(daemon.authenticate("second secret").unwrap().read_only);
}

#[tokio::test]
async fn adds_that_wait_together_share_a_commit_and_still_keep_the_limits() {
    let daemon = TestDaemon::new("[limits]\nrules = 30\ntoken-rules = 10").await;
    let customer = daemon.token("customer", &["192.0.2.0/24"]).await;
    let pause = daemon.service.store.pause().await;
    let adds = Vec::from_iter((0..50).map(|n| {
        let actor = if n < 20 { &customer } else { &daemon.operator };
        let (service, actor) = (daemon.service.clone(), actor.clone());
        let add = add_request(&format!("dst 192.0.2.{n} then drop"));
        tokio::spawn(async move { service.add_rule(&actor, add).await.is_ok() })
    }));
    // This runtime has one thread, so each add is in the queue once the task after it has run.
    tokio::spawn(async {}).await.unwrap();
    let path = daemon.folder.path().join("floodwall.db-wal");
    let journal = || path.metadata().unwrap().len();
    let before = journal();
    drop(pause);
    for (n, add) in adds.into_iter().enumerate() {
        assert_eq!(add.await.unwrap(), n < 10 || (20..40).contains(&n), "{n}");
    }
    // A commit for each would have written several pages for each.
    assert!(journal() - before < 30 * 4096, "{}", journal() - before);
    assert_eq!(daemon.restart("").await.rules().await.len(), 30);
}

#[tokio::test]
async fn a_secret_works_until_its_token_is_deleted_and_is_stored_nowhere() {
    let daemon = TestDaemon::new("").await;
    let first = daemon.secret("b", &[], false).await.unwrap();
    let second = daemon.secret("a", &[], true).await.unwrap();
    assert!(matches!(
        daemon.secret("a", &[], true).await,
        Err(RequestError::Conflict(_))
    ));
    for (name, prefixes) in [("", &[][..]), ("a b", &[]), ("c", &["::1/64-128"])] {
        let outcome = daemon.secret(name, prefixes, false).await;
        assert!(matches!(outcome, Err(RequestError::Invalid(_))), "{name}");
    }
    for file in std::fs::read_dir(&daemon.folder).unwrap() {
        let octets = std::fs::read(file.unwrap().path()).unwrap();
        assert!(!hex::encode(&octets).contains(&first[3..]));
        assert!(!String::from_utf8_lossy(&octets).contains(&first[3..]));
    }
    let daemon = daemon.restart("").await;
    assert_eq!(
        daemon.authenticate(&first),
        Some(Actor {
            is_token: true,
            ..Actor::operator("token b")
        })
    );
    assert_eq!(daemon.authenticate(&first[..first.len() - 1]), None);
    let (service, operator) = (daemon.service.clone(), daemon.operator.clone());
    service.delete_token(operator, "b".into()).await.unwrap();
    assert_eq!(daemon.authenticate(&first), None);
    let daemon = daemon.restart("").await;
    assert_eq!(daemon.authenticate(&first), None);
    assert!(daemon.authenticate(&second).unwrap().read_only);
    let log = daemon.log(&daemon.operator).await;
    assert!(log.contains(&"operator token-deleted -".into()));
}

#[tokio::test]
async fn renewals_are_only_counted_unless_they_shorten_another_actors_rule() {
    let daemon = TestDaemon::new("").await;
    for (name, minutes) in [
        ("one", 10),
        ("one", 5),
        ("two", 10),
        ("one", 10),
        ("two", 1),
    ] {
        let add = AddRule {
            lifetime: Some(format!("{minutes}m")),
            comment: Some(format!("seen by {name}")),
            ..add_request("dst 192.0.2.1 then drop")
        };
        (daemon.service.add_rule(&Actor::operator(name), add).await).unwrap();
    }
    let daemon = daemon.restart("").await;
    assert_eq!(
        daemon.log(&daemon.operator).await[1..5],
        [
            "one added dst 192.0.2.1 then drop",
            "two replaced dst 192.0.2.1 then drop",
            "one renewed -",
            "two renewed -"
        ]
    );
}
