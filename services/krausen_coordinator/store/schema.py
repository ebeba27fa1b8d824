"""The store's tables. A store's version is the number of migrations that it has had.

To change the schema, append a migration for SQLite and one for PostgreSQL, bring `TABLES` up to date, and add a store
of the new version to the tests. Never edit an old migration.
"""

# In the header of every store, so that no other program's database is taken for one.
APPLICATION_ID = int.from_bytes(b"KRSN")

MIGRATIONS: tuple[str, ...] = (
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,  -- never reused, so that pages stay in order
        id TEXT NOT NULL UNIQUE,
        request_id TEXT UNIQUE,
        state INTEGER NOT NULL,                    -- krausen.v1.JobState
        ended REAL,                                -- Unix time
        sequence INTEGER NOT NULL DEFAULT 0,       -- no iteration so far has a higher one
        job BLOB NOT NULL                          -- krausen.v1.Job
    );
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE INDEX jobs_by_end ON jobs (ended);

    CREATE TABLE requests (
        job INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
        request BLOB NOT NULL                      -- krausen.v1.SubmitJobRequest
    );

    CREATE TABLE iterations (
        job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
        sequence INTEGER NOT NULL,
        iteration BLOB NOT NULL,                   -- krausen.v1.Iteration
        PRIMARY KEY (job, sequence)
    ) WITHOUT ROWID;

    CREATE TABLE blobs (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
        name TEXT,                                 -- 'result' or 'memory/KEY'; NULL until all pieces are in
        size INTEGER NOT NULL,
        UNIQUE (job, name)
    );

    CREATE TABLE pieces (
        blob INTEGER NOT NULL REFERENCES blobs ON DELETE CASCADE,
        start INTEGER NOT NULL,
        data BLOB NOT NULL,
        PRIMARY KEY (blob, start)
    );
    """,
    """
    ALTER TABLE jobs ADD COLUMN crashes INTEGER NOT NULL DEFAULT 0
    """,
    """
    CREATE TABLE sessions (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        request_id TEXT UNIQUE,
        state INTEGER NOT NULL,                    -- krausen.v1.SessionState
        ended REAL,                                -- Unix time
        session BLOB NOT NULL                      -- krausen.v1.Session
    );
    CREATE INDEX sessions_by_end ON sessions (ended);

    CREATE TABLE session_parts (
        session INTEGER NOT NULL REFERENCES sessions ON DELETE CASCADE,
        name TEXT NOT NULL,                        -- 'request', 'opening', 'answer', 'digest' or 'state/KEY'
        data BLOB NOT NULL,                        -- of a state, the JSON of that key of the controller's snapshot
        PRIMARY KEY (session, name)
    );

    CREATE TABLE session_backlog (
        session INTEGER NOT NULL REFERENCES sessions ON DELETE CASCADE,
        sequence INTEGER NOT NULL,
        step BLOB,                                 -- krausen.v1.StepSessionRequest
        given BLOB,                                -- krausen.v1.ApplyControlsRequest
        PRIMARY KEY (session, sequence)
    )
    """,
    # Tenants and checksums. A request id becomes unique only within its tenant, which takes new tables.
    """
    CREATE TABLE new_jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        tenant TEXT NOT NULL,                      -- empty for the administrator's own
        request_id TEXT,
        state INTEGER NOT NULL,
        ended REAL,
        sequence INTEGER NOT NULL DEFAULT 0,
        crashes INTEGER NOT NULL DEFAULT 0,
        job BLOB NOT NULL,
        checksum INTEGER NOT NULL,                 -- here and in each table: of the row's payload
        UNIQUE (tenant, request_id)
    );
    CREATE TABLE new_sessions (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        tenant TEXT NOT NULL,
        request_id TEXT,
        state INTEGER NOT NULL,
        ended REAL,
        session BLOB NOT NULL,
        checksum INTEGER NOT NULL,
        UNIQUE (tenant, request_id)
    );
    INSERT INTO sqlite_sequence SELECT 'new_' || name, seq FROM sqlite_sequence WHERE name IN ('jobs', 'sessions');
    INSERT INTO new_jobs
        SELECT number, id, '', request_id, state, ended, sequence, crashes, job, checksum(CAST(job AS BLOB)) FROM jobs;
    INSERT INTO new_sessions
        SELECT number, id, '', request_id, state, ended, session, checksum(CAST(session AS BLOB)) FROM sessions;
    DROP TABLE jobs;
    DROP TABLE sessions;
    ALTER TABLE new_jobs RENAME TO jobs;
    ALTER TABLE new_sessions RENAME TO sessions;
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE INDEX jobs_by_end ON jobs (ended);
    CREATE INDEX jobs_by_tenant ON jobs (tenant, number);
    CREATE INDEX sessions_by_end ON sessions (ended);

    ALTER TABLE requests ADD COLUMN memory INTEGER;  -- these three are of jobs.JobNeeds
    ALTER TABLE requests ADD COLUMN solvers INTEGER;
    ALTER TABLE requests ADD COLUMN large INTEGER;
    ALTER TABLE requests ADD COLUMN checksum INTEGER;
    ALTER TABLE iterations ADD COLUMN checksum INTEGER;
    ALTER TABLE pieces ADD COLUMN checksum INTEGER;
    ALTER TABLE session_parts ADD COLUMN checksum INTEGER;
    ALTER TABLE session_backlog ADD COLUMN checksum INTEGER;
    UPDATE requests SET checksum = checksum(CAST(request AS BLOB));
    UPDATE iterations SET checksum = checksum(CAST(iteration AS BLOB));
    UPDATE pieces SET checksum = checksum(CAST(data AS BLOB));
    UPDATE session_parts SET checksum = checksum(CAST(data AS BLOB));
    UPDATE session_backlog SET checksum = checksum(CAST(step AS BLOB), CAST(given AS BLOB))
    """,
)

# Replicas of every release read this table, so it never changes. `leadership` explains it.
LEADERSHIP_TABLE = """
    CREATE TABLE leadership (
        version INTEGER NOT NULL DEFAULT 0,        -- of the other tables
        holder TEXT,                               -- new for each term; NULL when nobody leads
        address TEXT,                              -- where the other replicas reach the leader
        beats BIGINT NOT NULL DEFAULT 0,
        backend INTEGER,                           -- the server's process for the leader's connection
        server_start TIMESTAMPTZ,
        only_row BOOLEAN PRIMARY KEY DEFAULT TRUE CHECK (only_row)
    );
    INSERT INTO leadership DEFAULT VALUES
"""

# The same tables, with the same meanings.
POSTGRES_MIGRATIONS: tuple[str, ...] = (
    """
    CREATE TABLE jobs (
        number BIGINT GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        tenant TEXT NOT NULL,
        request_id TEXT,
        state INTEGER NOT NULL,
        ended DOUBLE PRECISION,
        sequence BIGINT NOT NULL DEFAULT 0,
        crashes INTEGER NOT NULL DEFAULT 0,
        job BYTEA NOT NULL,
        checksum BIGINT NOT NULL,
        UNIQUE (tenant, request_id)
    );
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE INDEX jobs_by_end ON jobs (ended);
    CREATE INDEX jobs_by_tenant ON jobs (tenant, number);

    CREATE TABLE requests (
        job BIGINT PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
        request BYTEA NOT NULL,
        memory BIGINT,
        solvers INTEGER,
        large INTEGER,
        checksum BIGINT
    );

    CREATE TABLE iterations (
        job BIGINT NOT NULL REFERENCES jobs ON DELETE CASCADE,
        sequence BIGINT NOT NULL,
        iteration BYTEA NOT NULL,
        checksum BIGINT,
        PRIMARY KEY (job, sequence)
    );

    CREATE TABLE blobs (
        id BIGINT GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
        job BIGINT NOT NULL REFERENCES jobs ON DELETE CASCADE,
        name TEXT,
        size BIGINT NOT NULL,
        UNIQUE (job, name)
    );

    CREATE TABLE pieces (
        blob BIGINT NOT NULL REFERENCES blobs ON DELETE CASCADE,
        start BIGINT NOT NULL,
        data BYTEA NOT NULL,
        checksum BIGINT,
        PRIMARY KEY (blob, start)
    );
    -- Floats hardly compress.
    ALTER TABLE pieces ALTER data SET STORAGE EXTERNAL;

    CREATE TABLE sessions (
        number BIGINT GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        tenant TEXT NOT NULL,
        request_id TEXT,
        state INTEGER NOT NULL,
        ended DOUBLE PRECISION,
        session BYTEA NOT NULL,
        checksum BIGINT NOT NULL,
        UNIQUE (tenant, request_id)
    );
    CREATE INDEX sessions_by_end ON sessions (ended);

    CREATE TABLE session_parts (
        session BIGINT NOT NULL REFERENCES sessions ON DELETE CASCADE,
        name TEXT NOT NULL,
        data BYTEA NOT NULL,
        checksum BIGINT,
        PRIMARY KEY (session, name)
    );

    CREATE TABLE session_backlog (
        session BIGINT NOT NULL REFERENCES sessions ON DELETE CASCADE,
        sequence BIGINT NOT NULL,
        step BYTEA,
        given BYTEA,
        checksum BIGINT,
        PRIMARY KEY (session, sequence)
    )
    """,
)

# The columns of the newest version. A table comes after those that it refers to.
TABLES = {
    "jobs": ("number", "id", "tenant", "request_id", "state", "ended", "sequence", "crashes", "job", "checksum"),
    "requests": ("job", "request", "memory", "solvers", "large", "checksum"),
    "iterations": ("job", "sequence", "iteration", "checksum"),
    "blobs": ("id", "job", "name", "size"),
    "pieces": ("blob", "start", "data", "checksum"),
    "sessions": ("number", "id", "tenant", "request_id", "state", "ended", "session", "checksum"),
    "session_parts": ("session", "name", "data", "checksum"),
    "session_backlog": ("session", "sequence", "step", "given", "checksum"),
}
# The columns that hold bytes.
PAYLOADS = {
    ("jobs", "job"),
    ("requests", "request"),
    ("iterations", "iteration"),
    ("pieces", "data"),
    ("sessions", "session"),
    ("session_parts", "data"),
    ("session_backlog", "step"),
    ("session_backlog", "given"),
}
# The columns that count by themselves.
COUNTERS = {"jobs": "number", "blobs": "id", "sessions": "number"}
