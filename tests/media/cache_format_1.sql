PRAGMA application_id = 1885564262;
PRAGMA user_version = 1;
CREATE TABLE settings (size_limit INTEGER NOT NULL);
CREATE TABLE entries (key TEXT PRIMARY KEY, used INTEGER NOT NULL, size INTEGER NOT NULL DEFAULT 0,
    is_snapshot INTEGER NOT NULL DEFAULT 0, is_complete INTEGER NOT NULL DEFAULT 0, state TEXT, added INTEGER,
    priority INTEGER, url TEXT, rendition INTEGER, duration INTEGER, progress REAL, failure TEXT) WITHOUT ROWID;
CREATE TABLE files (id INTEGER PRIMARY KEY, key TEXT, part TEXT NOT NULL, form TEXT NOT NULL, version TEXT,
    length INTEGER, spans TEXT NOT NULL DEFAULT '', size INTEGER NOT NULL DEFAULT 0, checked INTEGER NOT NULL,
    lifetime INTEGER NOT NULL, UNIQUE (key, part));
INSERT INTO settings VALUES (5000);
INSERT INTO entries VALUES ('http://example.invalid/a.mp3?pcmflow-sha256=d9fc91d45c096b5e27dc6304d8015dc5',
    1, 9, 0, 0, 'paused', 1, 4, NULL, NULL, NULL, 0.5, NULL);
INSERT INTO files SELECT 1, key, '', 'bytes', '"tag"', 13, '0-5,9-13', 9, 1, 0 FROM entries;
