"""An SQLite store, a second process that reads it and a follower, against a dict."""

from contextlib import ExitStack, closing, suppress
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from apnactl.store.records import IvCounter, Login, Peer, RestingHid
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store

FOLLOWED = (Peer, RestingHid, Login)
KINDS = (*FOLLOWED, IvCounter)
NUMBERS = (1, 10)  # as text, one begins with the other

numbers, values = st.sampled_from(NUMBERS), st.integers(0, 9)
records = (
    st.builds(Peer, numbers, values.map(bytes))
    | st.builds(RestingHid, numbers, values)  # which expires
    | st.builds(Login, numbers.map(bytes), values.map(str))  # whose key is hashed
    | st.builds(IvCounter, numbers, values)
)
writes = st.lists(st.tuples(records, st.sampled_from(["put", "put", "delete"])), max_size=4)
processes = st.integers(0, 1)


class AbandonedError(Exception):
    pass


def key_of(record):
    return type(record), *record.key_fields


class FollowedStore(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        # In memory, since what a commit syncs is not the subject here.
        self.path = Path(self.stack.enter_context(TemporaryDirectory(dir="/dev/shm")), "db")
        SqliteEngine.create(self.path).close()
        self.stores = [self.connect(), self.connect()]
        self.model, self.keys = {}, set()
        self.copy, self.revision = {}, 0  # the follower's

    def connect(self):
        return self.stack.enter_context(closing(Store(SqliteEngine(self.path), bytes(32))))

    @initialize(first=st.lists(records, min_size=4, max_size=8))
    def start(self, first):
        self.write(0, [(record, "put") for record in first], commits=True)
        self.follow(None)

    @rule(process=processes, writes=writes, commits=st.sampled_from([True, True, False]))
    def write(self, process, writes, commits):
        store, model = self.stores[process], dict(self.model)
        with suppress(AbandonedError), store.cached(), store.transaction():
            for record, action in writes:
                self.keys.add(key := key_of(record))
                if action == "put":
                    store.put(record)
                    model[key] = record
                else:
                    store.delete(*key)
                    model.pop(key, None)
                assert store.get(*key) == model.get(key)
                assert self.stores[1 - process].get(*key) == self.model.get(key)
            if not commits:
                raise AbandonedError
            self.model = model

    @rule(process=processes, unix=values)
    def tidy(self, process, unix):
        self.stores[process].tidy(unix, self.revision)
        self.model = {
            key: it for key, it in self.model.items() if it.delete_at is None or it.delete_at > unix
        }

    @rule(process=processes)
    def restart(self, process):
        self.stores[process].close()
        self.stores[process] = self.connect()

    @rule()
    def restart_the_follower(self):
        self.copy, self.revision = {}, 0

    @rule(most=st.none() | st.integers(1, 3))
    def follow(self, most):
        with closing(self.stores[1].changes(self.revision, FOLLOWED)) as changes:
            for revision, record, deleted in islice(changes, most):
                assert revision > self.revision
                self.revision = revision
                if deleted:
                    self.copy.pop(key_of(record), None)
                elif record:
                    self.copy[key_of(record)] = record
        if most is None:
            assert self.copy == {key: it for key, it in self.model.items() if key[0] in FOLLOWED}

    @invariant()
    def each_process_reads_the_model(self):
        for store in self.stores:
            with store.cached():
                assert [store.get(*key) for key in self.keys] == [*map(self.model.get, self.keys)]
            assert {key_of(it): it for kind in KINDS for it in store.scan(kind)} == self.model
            assert sum(map(store.count, KINDS)) == len(self.model)

    def teardown(self):
        with self.stack:
            self.tidy(0, 0)  # which must keep the deletions that the follower has yet to see
            self.follow(None)


TestFollowedStore = FollowedStore.TestCase
TestFollowedStore.settings = settings(
    max_examples=settings().max_examples // 4, stateful_step_count=25
)
