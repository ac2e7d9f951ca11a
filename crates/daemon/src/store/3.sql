-- Version 3.

-- A match has a row for each of its holders. The columns up to `observed` are those of version 1.
CREATE TABLE hold (
    family TEXT NOT NULL,
    nlri BLOB NOT NULL,
    communities BLOB NOT NULL,
    large_communities BLOB NOT NULL,
    extended_communities BLOB NOT NULL,
    next_hop BLOB NOT NULL,
    redirect_attribute BLOB NOT NULL,
    declared BLOB NOT NULL,
    checksum INTEGER NOT NULL,        -- it also covers `customer` to `detector`, unless all are empty or 0
    forced INTEGER NOT NULL,
    expires INTEGER,
    comment TEXT,
    owner TEXT NOT NULL,
    scoped INTEGER NOT NULL,
    file TEXT,                        -- the file of rules; NULL for a block list
    observed INTEGER NOT NULL,
    customer TEXT NOT NULL,           -- the customer that holds the rule, or empty
    list TEXT NOT NULL,               -- the block list that holds the rule, or empty
    sent_to TEXT NOT NULL,            -- neighbours and groups, with spaces between
    detector INTEGER NOT NULL,        -- whether the detector holds the rule
    by_grpc INTEGER NOT NULL,         -- whether the rule came by gRPC; the checksum then covers `owner`
    grpc TEXT NOT NULL,               -- the owner whose gRPC calls hold the rule, or empty; empty for a customer
    PRIMARY KEY (family, nlri, customer, list, detector, grpc)
) STRICT, WITHOUT ROWID;

INSERT INTO hold SELECT *, '', '', '', 0, 0, '' FROM rule;
DROP TABLE rule;
ALTER TABLE hold RENAME TO rule;

ALTER TABLE token ADD COLUMN customer TEXT;                     -- if set, `prefixes` is NULL
ALTER TABLE token ADD COLUMN expires INTEGER;

CREATE TABLE blackhole (
    prefix TEXT NOT NULL,             -- ADDRESS/LENGTH
    party TEXT NOT NULL,              -- `operator`, `detector`, `customer NAME` or `token NAME`
    source TEXT NOT NULL,             -- how it was asked for: `local`, `exabgp`, `grpc`, `grpc TOKEN` or `detector`
    next_hop TEXT,
    checksum INTEGER NOT NULL,        -- CRC-32 of the columns above, with spaces between
    forced INTEGER NOT NULL,
    expires INTEGER,
    comment TEXT,
    owner TEXT NOT NULL,
    attack INTEGER,                   -- the attack that the detector's blackhole is against
    PRIMARY KEY (prefix, party, source)
) STRICT, WITHOUT ROWID;

CREATE TABLE disabled_neighbor (
    address TEXT PRIMARY KEY,
    since INTEGER NOT NULL,
    actor TEXT NOT NULL,
    message TEXT                      -- what the neighbour was told
) STRICT, WITHOUT ROWID;

-- The index of the log by event, address and rule. Entries that are older than all of it have no keys.
CREATE TABLE log_key (
    id INTEGER NOT NULL,              -- the entry's
    key BLOB NOT NULL,                -- an event's name, a rule's id, or a prefix: 4 or 6, 16 octets and its length
    PRIMARY KEY (id, key)
) STRICT, WITHOUT ROWID;
CREATE INDEX log_by_key ON log_key (key, id);
CREATE TRIGGER log_cut AFTER DELETE ON log BEGIN DELETE FROM log_key WHERE id = old.id; END;
ALTER TABLE log ADD COLUMN customer TEXT;  -- the one customer that sees the entry

-- Changes to rules that were too many for a log entry each. The columns from `time` on are the log's.
CREATE TABLE log_brief (
    id INTEGER PRIMARY KEY,
    after INTEGER NOT NULL,           -- the log entry that came before it
    shelf INTEGER NOT NULL,           -- its category, of which each keeps its own newest records
    place INTEGER NOT NULL,           -- counts up on its shelf, by the size of each record
    time INTEGER NOT NULL,
    actor TEXT NOT NULL,
    event TEXT NOT NULL,
    detail TEXT,
    customer TEXT,
    rules BLOB NOT NULL,              -- their ids, one after the other
    UNIQUE (shelf, place)
) STRICT;

-- What a search for attacks and their retention need. The large parts are in tables of their own.
CREATE TABLE attack (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    group_name TEXT NOT NULL,
    victim TEXT NOT NULL,             -- ADDRESS/LENGTH
    extent TEXT NOT NULL,             -- decides which tokens with prefixes see it
    last_seen INTEGER NOT NULL,       -- its end, or else the time of its record
    under_way INTEGER NOT NULL,
    record_octets INTEGER NOT NULL,
    capture_octets INTEGER NOT NULL,
    announced TEXT NOT NULL,          -- the extent when its start was logged
    customer TEXT                     -- the victim's owner at the start
) STRICT;
CREATE TABLE attack_record (id INTEGER PRIMARY KEY, content BLOB NOT NULL) STRICT;   -- the API's JSON
CREATE TABLE attack_capture (id INTEGER PRIMARY KEY, content BLOB NOT NULL) STRICT;  -- a pcap file
CREATE TRIGGER attack_cut AFTER DELETE ON attack BEGIN
    DELETE FROM attack_record WHERE id = old.id;
    DELETE FROM attack_capture WHERE id = old.id;
END;
