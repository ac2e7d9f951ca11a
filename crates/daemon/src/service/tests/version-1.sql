-- A database as version 1 wrote it. Every later release must open it, so it is never edited.
PRAGMA application_id = 1718384492;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE rule (
    family TEXT NOT NULL,
    nlri BLOB NOT NULL,
    communities BLOB NOT NULL,
    large_communities BLOB NOT NULL,
    extended_communities BLOB NOT NULL,
    next_hop BLOB NOT NULL,
    redirect_attribute BLOB NOT NULL,
    declared BLOB NOT NULL,
    checksum INTEGER NOT NULL,
    forced INTEGER NOT NULL,
    expires INTEGER,
    comment TEXT,
    owner TEXT NOT NULL,
    scoped INTEGER NOT NULL,
    file TEXT,
    observed INTEGER NOT NULL,
    PRIMARY KEY (family, nlri)
) STRICT, WITHOUT ROWID;
INSERT INTO rule VALUES('flow4',X'03038111',X'fde80050',X'000000010000000200000003',X'088006000049189680088007000000000002',X'',X'',X'',258879708,1,NULL,NULL,'root via socket',0,NULL,0);
INSERT INTO rule VALUES('flow4',X'060120c0000203',X'',X'',X'080800000000000000',X'c0000207',X'',X'',2887336598,0,NULL,NULL,'root via socket',0,'hop',0);
INSERT INTO rule VALUES('flow4',X'060120c0000204',X'',X'',X'088006000000000000',X'',X'',X'',1437763680,0,1000000000000,NULL,'root via socket',0,NULL,0);
INSERT INTO rule VALUES('flow4',X'090120c0000202c88101',X'',X'',X'',X'',X'010a0000fde9c0000209',X'c802000202',1775358606,0,NULL,NULL,'root via socket',0,NULL,0);
INSERT INTO rule VALUES('flow4',X'0c0120c000020103811106817b',X'',X'',X'088006000000000000',X'',X'',X'',3881432330,0,32503680000000,'Zürich "edge"','root via socket',0,NULL,0);
INSERT INTO rule VALUES('flow6',X'0701200020010db8',X'',X'',X'14000c20010db8000f000000000000000000010000',X'',X'',X'',4250080212,0,NULL,NULL,'root via socket',0,NULL,0);
INSERT INTO rule VALUES('vpnflow4',X'0d0000fde8000000010118c63364',X'',X'',X'080002fde800000001088008fde80000029a',X'',X'',X'',3956845994,0,NULL,'scrub','root via socket',0,'/etc/floodwall/edge.rules',0);
INSERT INTO rule VALUES('flow4',X'060120c0000205',X'',X'',X'088006000000000000',X'',X'',X'',662444803,0,NULL,NULL,'root via socket',0,NULL,1);
CREATE TABLE token (
    name TEXT PRIMARY KEY,
    hash BLOB NOT NULL,
    prefixes TEXT,
    read_only INTEGER NOT NULL,
    created INTEGER NOT NULL
) STRICT;
INSERT INTO token VALUES('customer',X'a20576d9b8d428ea9011134b683e7cebd8f88b250e00520940635ccf23d9516f','192.0.2.0/24 2001:db8::/32',0,1797871551952);
INSERT INTO token VALUES('reader',X'9ef4146f8166d32dc8051d3d9f3a0c4933e24aa8ccb439b5d9ad00078a89e2fc',NULL,1,1797871551952);
CREATE TABLE log (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    shelf INTEGER NOT NULL,
    place INTEGER NOT NULL,
    time INTEGER NOT NULL,
    actor TEXT NOT NULL,
    event TEXT NOT NULL,
    rule_id TEXT,
    rule TEXT,
    detail TEXT,
    destination TEXT,
    UNIQUE (shelf, place)
) STRICT;
INSERT INTO log VALUES(1,0,1,1797871551952,'floodwall','started',NULL,NULL,'version 0.1.0 (stored rules: 0)',NULL);
INSERT INTO log VALUES(2,0,2,1797871552914,'root via socket','added','cx473a0nb710acs1','dst 192.0.2.1 proto udp sport 123 then drop','comment: Zürich "edge"','192.0.2.1/32');
INSERT INTO log VALUES(7,3,1,1797871553123,'root via socket','refused','wveejx632244nh55','proto tcp then drop','the rule is refused: it is broad: it has no address of /8 or longer, and no port test of 1024 values or fewer (--force allows that)',NULL);
DELETE FROM sqlite_sequence;
INSERT INTO sqlite_sequence VALUES('log',12);
COMMIT;
