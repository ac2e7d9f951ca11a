-- Version 2.

CREATE TABLE progress (
    changes INTEGER NOT NULL          -- the commits that have changed a rule or a token
) STRICT;

INSERT INTO progress VALUES (0);
