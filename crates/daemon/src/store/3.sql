-- Version 3.

ALTER TABLE rule ADD COLUMN customer TEXT;                      -- the customer that the rule belongs to
ALTER TABLE rule ADD COLUMN is_list INTEGER NOT NULL DEFAULT 0; -- whether `file` is a block list
ALTER TABLE rule ADD COLUMN sent_to TEXT NOT NULL DEFAULT '';   -- neighbours and groups, with spaces between

ALTER TABLE token ADD COLUMN customer TEXT;                     -- if set, `prefixes` is NULL
ALTER TABLE token ADD COLUMN expires INTEGER;
