-- Version 3.

ALTER TABLE rule ADD COLUMN customer TEXT;                      -- the customer that the rule belongs to
ALTER TABLE rule ADD COLUMN is_list INTEGER NOT NULL DEFAULT 0; -- whether `file` is a block list
ALTER TABLE rule ADD COLUMN sent_to TEXT NOT NULL DEFAULT '';   -- neighbours and groups, with spaces between

ALTER TABLE token ADD COLUMN customer TEXT;                     -- if set, `prefixes` is NULL
ALTER TABLE token ADD COLUMN expires INTEGER;

CREATE TABLE blackhole (
    prefix TEXT NOT NULL,             -- ADDRESS/LENGTH
    party TEXT NOT NULL,              -- `operator`, `customer NAME` or `token NAME`
    source TEXT NOT NULL,             -- how it was asked for: `local` or `exabgp`
    next_hop TEXT,
    checksum INTEGER NOT NULL,        -- CRC-32 of the columns above, with spaces between
    forced INTEGER NOT NULL,
    expires INTEGER,
    comment TEXT,
    owner TEXT NOT NULL,
    PRIMARY KEY (prefix, party, source)
) STRICT, WITHOUT ROWID;
