-- Version 1. Times are milliseconds since 1970, UTC.

CREATE TABLE rule (
    family TEXT NOT NULL,             -- flow4, flow6, vpnflow4 or vpnflow6
    nlri BLOB NOT NULL,               -- as on the wire, with its length
    communities BLOB NOT NULL,        -- 4 octets each
    large_communities BLOB NOT NULL,  -- 12 octets each
    extended_communities BLOB NOT NULL, -- each its length (8 or 20), and then its octets
    next_hop BLOB NOT NULL,           -- 0, 4 or 16 octets
    redirect_attribute BLOB NOT NULL, -- its value, or empty
    declared BLOB NOT NULL,           -- for each declared component: type, anchor, offset (2), size
    checksum INTEGER NOT NULL,        -- CRC-32 of the columns above, each after its length (4)
    forced INTEGER NOT NULL,
    expires INTEGER,
    comment TEXT,
    owner TEXT NOT NULL,
    scoped INTEGER NOT NULL,          -- whether the owner is a token with prefixes
    file TEXT,
    observed INTEGER NOT NULL,        -- if it is 1, the checksum covers one more octet, of 1
    PRIMARY KEY (family, nlri)
) STRICT, WITHOUT ROWID;

CREATE TABLE token (
    name TEXT PRIMARY KEY,
    hash BLOB NOT NULL,               -- SHA-256 of the secret
    prefixes TEXT,                    -- with spaces between; NULL is every destination
    read_only INTEGER NOT NULL,
    created INTEGER NOT NULL
) STRICT;

CREATE TABLE log (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    shelf INTEGER NOT NULL,           -- each shelf keeps its own newest entries
    place INTEGER NOT NULL,           -- counts up on its shelf
    time INTEGER NOT NULL,
    actor TEXT NOT NULL,
    event TEXT NOT NULL,
    rule_id TEXT,
    rule TEXT,
    detail TEXT,
    destination TEXT,                 -- decides which tokens with prefixes see it
    UNIQUE (shelf, place)
) STRICT;
