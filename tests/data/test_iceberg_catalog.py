"""An Iceberg catalog: logging in, its credentials, commits that race or go unanswered, commands."""

import json
import time
from dataclasses import replace
from urllib.parse import parse_qs

import pyarrow as pa
import pytest
import yaml
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from testbed.s3 import CREDENTIALS
from testbed.seaweedfs import BUCKET, TABLE_BUCKET
from tests.support import iceberg
from tests.support.cli import dk
from tests.support.faults import fronted, intercepted
from tests.support.iceberg import select
from tests.support.project import at, files, rows, settings

KEY, SECRET = CREDENTIALS.values()
REFUSED = (401, {}, b'{"error": {"message": "who is that"}}')


def store(catalog, secrets=None, **more):
    """With more of `catalog`, and more secrets."""
    type_, connection, keys = settings(catalog)
    connection["catalog"] |= more
    return at((type_, connection, keys | (secrets or {})), prefix=catalog.name)


def is_commit(method, path):
    return method == "POST" and path.endswith("/tables/t")


def test_a_token_is_sent_and_never_shown(sync, keyed, catalog):
    def handle(request):
        if (sent := request.headers["Authorization"]) != "Bearer right-token":
            return 401, {}, json.dumps({"error": {"message": f"no {sent}"}}).encode()
        return request.forward()

    with fronted(catalog, handle) as proxy:
        error = sync(keyed, store(proxy, {"catalog_token": "wrong-token"})).fails()
        assert "401" in error and "credentials" in error and "wrong-token" not in error
        sync(keyed, store(proxy, {"catalog_token": "right-token"})).succeeds()
    assert select(catalog.table(), "count(*)") == [(9,)]


def test_oauth_gives_a_new_token_when_one_is_withdrawn(sync, keyed, catalog):
    tokens, uses = [], []

    def handle(request):
        if request.path == "/v1/oauth/tokens":
            form = {key: value for key, (value,) in parse_qs(request.body.decode()).items()}
            login = {"client_id": "us", "client_secret": "a&b=c d", "scope": "PRINCIPAL_ROLE:ALL"}
            if form != login | {"grant_type": "client_credentials"}:
                return 401, {}, b'{"error": "invalid_client"}'
            tokens.append(f"token-{len(tokens)}")
            return 200, {}, json.dumps({"access_token": tokens[-1], "expires_in": 3600}).encode()
        uses.append(sent := request.headers["Authorization"])
        is_valid = sent == f"Bearer {tokens[-1]}" and uses.count(sent) <= 3
        return request.forward() if is_valid else REFUSED

    with fronted(catalog, handle) as proxy:
        login = {"client_id": "us", "scope": "PRINCIPAL_ROLE:ALL"}
        error = sync(keyed, store(proxy, {"catalog_client_secret": "wrong"}, **login)).fails()
        assert "invalid_client" in error and "client secret" in error
        sync(keyed, store(proxy, {"catalog_client_secret": "a&b=c d"}, **login)).succeeds()
    assert len(tokens) > 1 and select(catalog.table(), "count(*)") == [(9,)]


def test_requests_are_signed_as_botocore_signs_them(sync, keyed, catalog):
    warehouse, prefix = "arn:aws:s3tables:eu-north-1:1:bucket/b", "arn%3Aaws%3Abucket%2Fb"

    def handle(request):
        sent = request.headers["Authorization"]
        signed = sent.split("SignedHeaders=")[1].split(",")[0].split(";")
        url = f"http://{request.headers['Host']}{request.path}"
        headers = {name: request.headers[name] for name in signed}
        again = AWSRequest(request.method, url, headers, request.body)
        again.context["timestamp"] = request.headers["x-amz-date"]
        signer = SigV4Auth(Credentials(KEY, SECRET), "s3tables", "eu-north-1")
        text = signer.string_to_sign(again, signer.canonical_request(again))
        if not sent.endswith(signer.signature(text, again)):
            return REFUSED
        if request.path.startswith("/v1/config"):
            assert parse_qs(request.path.split("?")[1]) == {"warehouse": [warehouse]}
            return 200, {}, json.dumps({"defaults": {}, "overrides": {"prefix": prefix}}).encode()
        assert request.path.startswith(f"/v1/{prefix}/")
        del request.headers["Authorization"]
        return replace(request, path=request.path.replace(prefix, TABLE_BUCKET)).forward()

    with fronted(catalog, handle) as proxy:
        signing = {"signing_name": "s3tables", "signing_region": "eu-north-1"}
        sync(keyed, store(proxy, warehouse=warehouse, **signing)).succeeds()
    assert select(catalog.table(), "count(*)") == [(9,)]


def test_the_catalogs_credentials_are_used_and_renewed(sync, keyed, target, catalog, lake):
    loans, used = [], set()

    def lend(answer):
        loans.append(f"session-{len(loans)}")
        answer["config"] = {"s3.endpoint": bucket.endpoint, "s3.secret-access-key": "too wide"}
        ends = {"s3.session-token-expires-at-ms": str(int(time.time() * 1000))}
        keys = {"s3.access-key-id": KEY, "s3.secret-access-key": SECRET} | ends
        answer["storage-credentials"] = [
            {"prefix": "s3://other", "config": {"s3.secret-access-key": "not for this table"}},
            {"prefix": answer["metadata"]["location"], "config": keys},
        ]

    def watch(method, path):
        used.add(len(loans))

    with intercepted(catalog.home, watch) as bucket, iceberg.edited(catalog, lend) as proxy:
        # A directory has no credentials of its own.
        connection = {key: proxy.connection[key] for key in ("catalog", "format")}
        place = at(lake, prefix=catalog.name, connection=connection)
        sync(keyed, place).succeeds()
        sync(place, at(target, "t")).succeeds()
    assert len(rows(target, "t")) == 9 and len(used) > 4 and files(lake) == []
    connection["catalog"] = catalog.connection["catalog"]
    assert "hands out no credentials" in sync(place, at(target, "t")).fails()


@pytest.mark.parametrize("fault", ["answer lost", "answer lost, then another", "request lost"])
def test_a_commit_that_goes_unanswered_is_made_once(sync, keyed, catalog, fault):
    sync(keyed, at(catalog), writeMode="append").succeeds()
    commits = []

    def lose():
        if "another" in fault:
            table = catalog.table()
            table.append(table.schema().as_arrow().empty_table())
        return 504

    def on_request(method, path):
        commits.extend([path] * is_commit(method, path))
        if is_commit(method, path) and len(commits) == 1:
            return 503 if fault == "request lost" else lose
        return None

    with intercepted(catalog, on_request) as proxy:
        sync(keyed, at(proxy), writeMode="append").succeeds()
    table = catalog.table()
    assert select(table, "count(*)") == [(18,)] and len(commits) == 2
    assert iceberg.stored_files(catalog) == iceberg.needed_files(table)


def test_a_commit_whose_fate_stays_unknown_keeps_its_files_and_is_not_repeated(
    sync, source, catalog
):
    source.query("CREATE TABLE t AS SELECT 1 AS n")
    state = {"is_armed": True, "is_down": False}

    def go_down():
        state.update(is_armed=False, is_down=True)
        return 503

    def on_request(method, path):
        if state["is_down"]:
            return 503
        return state["is_armed"] and is_commit(method, path) and go_down

    with intercepted(catalog, on_request) as proxy:
        output = at(proxy, connection={"max_retries": 1})
        copy = sync(at(source, "t", cursor={"column": "n"}), output, incremental=True)
        assert "not known whether the commit took effect" in copy.fails()
        state["is_down"] = False
        assert copy.succeeds()["rows"] == 0
    assert select(catalog.table(), "n") == [(1,)]


def test_a_run_tries_again_when_another_writer_commits_first(sync, source, keyed, catalog):
    sync(keyed, at(catalog), writeMode="overwrite").succeeds()
    source.query("UPDATE t SET n = 1")
    theirs = [3, 50]

    def on_request(method, path):
        if is_commit(method, path) and theirs:
            table = catalog.table()
            table.append(pa.Table.from_pylist([{"id": theirs.pop()}], table.schema().as_arrow()))

    with intercepted(catalog, on_request) as proxy:
        sync(keyed, at(proxy), writeMode="overwrite").succeeds()
    table = catalog.table()
    assert select(table, "count(*), count(DISTINCT id), sum(n)") == [(10, 10, 9)]
    assert iceberg.stored_files(catalog) == iceberg.needed_files(table)


def test_tables_are_listed_page_by_page(sync, target, catalog):
    for name in "abc":
        iceberg.create(catalog, pa.table({"id": [1]}), name)

    def handle(request):
        path, _, query = request.path.partition("?")
        if not path.endswith("/tables"):
            return request.forward()
        listed = json.loads(replace(request, path=path).forward()[2])["identifiers"]
        page = int(parse_qs(query).get("pageToken", ["0 +"])[0].removesuffix(" +"))
        following = f"{page + 1} +" if page < 2 else None
        answer = {"identifiers": [listed[page]], "next-page-token": following}
        return 200, {}, json.dumps(answer).encode()

    with fronted(catalog, handle) as proxy:
        assert sync(at(proxy), at(target, "*")).succeeds()["rows"] == 3


@pytest.mark.parametrize(
    ("connection", "said"),
    [
        ({"catalog": None}, "set spec.connection.catalog.uri"),
        ({"catalog": {"uri": "thrift://127.0.0.1"}}, "must be an https:// or http:// URL"),
        ({"catalog": {"uri": "http://127.0.0.1", "client_id": "a"}}, "needs spec.secrets.catalog_"),
    ],
)
def test_a_store_that_lacks_something_says_what(sync, keyed, catalog, connection, said):
    assert said in sync(keyed, at(catalog, connection=connection)).fails()


def test_init_discover_preview_and_verify(source, keyed, target, catalog, tmp_path):
    url = f"s3://{BUCKET}/{catalog.name}?endpoint={catalog.home.endpoint}"
    url += f"&catalog={catalog.uri}&prefix={TABLE_BUCKET}"
    for name, ends, database in (
        ("to", (source.dsn, url), source),
        ("back", (url, target.dsn), target),
    ):
        env = CREDENTIALS | {"PGPASSWORD": database.password}
        dk("init", name, "--source", ends[0], "--destination", ends[1], cwd=tmp_path, env=env)
        dk("run", "--from", tmp_path / name, env=env)
        assert "equal" in dk("verify", name, "--from", tmp_path / name, env=env).stdout
    assert rows(target, "t") == rows(source, "t")

    objects = [it for file in files(tmp_path / "back") for it in read_manifests(file)]
    (dataset,) = (it for it in objects if it["spec"].get("prefix"))
    back = ["--from", tmp_path / "back"]
    shown = dk("preview", dataset["metadata"]["name"], *back, "-ojson", env=env).stdout
    assert len(json.loads(shown)[0]["rows"]) == 9
    found = dk(
        "discover", dataset["spec"]["store"], "--prefix", catalog.name, *back, env=env
    ).stdout
    columns = yaml.safe_load(found)["spec"]["schema"]
    assert [it["name"] for it in columns] == ["id", "kind", "n"]

    catalog.table().delete("id = 1")
    env["PGPASSWORD"] = source.password
    assert dk("verify", "to", "--from", tmp_path / "to", env=env, check=False).returncode == 1


def read_manifests(file):
    return yaml.safe_load_all(file.read_text()) if file.suffix == ".yaml" else []
