"""Where a cloud's buckets differ from a plain S3 server, as a proxy in front of one plays it."""

import json
import os
import re
from dataclasses import replace
from urllib.parse import parse_qs, urlsplit

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from testbed.s3 import CREDENTIALS
from tests.support import delta
from tests.support.faults import fronted, intercepted
from tests.support.project import at, put, rows, settings

ENCRYPTION = "server_side_encryption_configuration"


def refusal(status, code, message):
    return status, {}, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()


def is_upload(request):
    return request.method == "PUT" or (request.method == "POST" and "uploads" in request.path)


def test_folder_markers_and_keys_that_are_no_paths_are_passed_over(sync, target, s3):
    s3.put("p/t/0.json", b'{"id": 1}')
    odd = "".join(
        f"""<Contents><Key>{s3.path}/p/t/{key}</Key><Size>{size}</Size>
            <LastModified>2024-01-01T00:00:00Z</LastModified></Contents>"""
        for key, size in (("x.parquet/", 0), ("/1.json", 9))
    )

    def handle(request):
        status, headers, body = request.forward()
        if "list-type" not in request.path:
            return status, headers, body
        return status, {}, body.replace(b"<Contents>", f"{odd}<Contents>".encode(), 1)

    with fronted(s3, handle) as proxy:
        notes = sync(at(proxy), at(target, "t")).notes()
    assert rows(target, "t", "id") == [(1,)] and "p/t//1.json: its key has //" in notes


def test_parts_keep_the_size_that_is_set(sync, lake, s3):
    put(lake, "in/t/0.parquet", {"noise": [os.urandom(1 << 20) for _ in range(14)]})
    sizes = {}

    def handle(request):
        if number := parse_qs(urlsplit(request.path).query).get("partNumber"):
            sizes[int(*number)] = len(request.body)
        return request.forward()

    with fronted(s3, handle) as proxy:
        sync(at(lake, prefix="in"), at(proxy, connection={"part_size_mib": 6})).succeeds()
    assert len(sizes) == 3 and sizes[1] == sizes[2] == 6 << 20


def test_a_kms_key_alone_is_obeyed(sync, keyed, s3):
    asked = []

    def handle(request):
        names = ("x-amz-server-side-encryption", "x-amz-server-side-encryption-aws-kms-key-id")
        asked.extend([tuple(map(request.headers.get, names))] * is_upload(request))
        return refusal(400, "KMS.NotFoundException", "no") if asked else request.forward()

    with fronted(s3, handle) as proxy:
        key = {"sse_kms_key_id": "alias/lake"}
        sync(keyed, at(proxy, connection={ENCRYPTION: key})).fails()
        other = {ENCRYPTION: key | {"server_side_encryption": "AES256"}}
        assert "is for aws:kms" in sync(keyed, at(proxy, connection=other)).fails()
    assert asked == [("aws:kms", "alias/lake")]


def wants_checksums(request):
    if request.method == "PUT" and "x-amz-checksum-sha256" not in request.headers:
        required = "x-amz-checksum- HTTP header is required with Object Lock parameters"
        return refusal(400, "InvalidRequest", required)
    return None


def wants_payment(request):
    if request.headers["x-amz-request-payer"] != "requester":
        return refusal(403, "AccessDenied", "Access Denied")
    return None


def wants_another_region(request):
    if "/eu-north-1/" not in request.headers["Authorization"]:
        return refusal(301, "PermanentRedirect", "Use the specified endpoint")
    return None


@pytest.mark.parametrize(
    ("refuse", "cure"),
    [
        (wants_checksums, {"checksums": True}),
        (wants_payment, {"requester_pays": True}),
        (wants_another_region, {"region": "eu-north-1"}),
    ],
    ids=lambda it: getattr(it, "__name__", ""),
)
def test_the_setting_that_a_bucket_needs_is_named_and_works(sync, keyed, s3, refuse, cure):
    with fronted(s3, lambda request: refuse(request) or request.forward()) as proxy:
        (setting,) = cure
        assert setting in sync(keyed, at(proxy, format="delta")).fails()
        sync(keyed, at(proxy, format="delta", connection=cure)).succeeds()
    assert s3.keys("p/t/_delta_log")


@pytest.mark.parametrize("service", ["instance", "container"])
def test_a_request_for_the_machines_role_never_goes_through_a_proxy(
    sync, keyed, s3, tmp_path, service
):
    key, secret = CREDENTIALS.values()
    role = {
        "AccessKeyId": key,
        "SecretAccessKey": secret,
        "Token": "",
        "Expiration": "2999-01-01T00:00:00Z",
    }
    proxied = set()

    def identity(request):
        is_role = request.path.endswith("/role")
        return 200, {}, json.dumps(role).encode() if is_role else b"role"

    def proxy(request):
        url = urlsplit(request.path)
        proxied.add(url.port)
        return replace(request, path=url._replace(scheme="", netloc="").geturl()).forward()

    with fronted(s3, identity) as own, fronted(s3, proxy) as between:
        type_, connection, _ = settings(s3)
        copy = sync(keyed, at((type_, connection, {})))
        token = put(tmp_path, "token", "t")
        copy.env |= {"http_proxy": between.endpoint, "HTTP_PROXY": between.endpoint}
        copy.env |= {"no_proxy": "", "NO_PROXY": "", "AWS_EC2_METADATA_DISABLED": "false"}
        copy.env |= {"AWS_METADATA_ENDPOINT": own.endpoint}
        if service == "container":
            copy.env["AWS_CONTAINER_CREDENTIALS_FULL_URI"] = f"{own.endpoint}/role"
            copy.env["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"] = str(token)
        copy.succeeds()
    assert proxied == {s3.port}


def test_one_row_into_a_delta_table_of_many_files_takes_few_requests(sync, source, s3, tmp_path):
    ids = pa.array(range(300), pa.int32())
    write_deltalake(tmp_path / "t", pa.table({"id": ids, "part": ids}), partition_by=["part"])
    pa.fs.copy_files(str(tmp_path / "t"), f"{s3.root}/p/t", None, s3.client)
    source.query("CREATE TABLE t (id int PRIMARY KEY, part int); INSERT INTO t VALUES (7, 8)")
    requests = []
    with intercepted(s3, lambda method, path: requests.append(path)) as proxy:
        sync(at(source, "t"), at(proxy, format="delta"), writeMode="overwrite").succeeds()
    assert len(requests) < 40
    opened = re.findall(r"/part%3D(\d+)/", "".join(requests))
    assert set(opened) == {"7", "8"}
    folder = delta.download(s3, "p/t", tmp_path / "after")
    assert delta.delta_rs(folder, "count(*), sum(part - id)") == [(300, 1)]
