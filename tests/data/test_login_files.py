"""`~/.aws` and `.pgpass`, as a laptop has them."""

import json
from dataclasses import replace

import pytest

from testbed import seaweedfs
from testbed.s3 import CREDENTIALS
from tests.support.project import at, rows

KEY_ID, SECRET = CREDENTIALS.values()
KEYS = f"aws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n"
WRONG = "aws_access_key_id = wrong\naws_secret_access_key = wrong\n"
PROCESS = json.dumps({"Version": 1, "AccessKeyId": KEY_ID, "SecretAccessKey": SECRET})


@pytest.fixture
def export(sync, keyed, bed, tmp_path):
    folder = seaweedfs.folder(bed.state)

    def package(config="", credentials="", **env):
        files = {"AWS_CONFIG_FILE": config, "AWS_SHARED_CREDENTIALS_FILE": credentials}
        for name, text in files.items():
            (tmp_path / name).write_text(text.replace("ENDPOINT", folder.endpoint))
        connection = {"bucket": seaweedfs.BUCKET, "path": folder.path}
        connection |= {} if "ENDPOINT" in config else {"endpoint": folder.endpoint}
        made = sync(keyed, at(("s3", connection, {})))
        made.env |= {name: str(tmp_path / name) for name in files} | env
        return made

    return package


@pytest.mark.parametrize(
    "laptop",
    [
        {"credentials": f"[default]\n{KEYS}"},
        {"credentials": f"[default]\n{WRONG}[work]\n{KEYS}", "AWS_PROFILE": "work"},
        {"config": f"[profile work]\n{KEYS}endpoint_url = ENDPOINT\n", "AWS_PROFILE": "work"},
        {"config": f"[default]\ncredential_process = echo '{PROCESS}'\n"},
        {"credentials": f"[default]\n{WRONG}", **CREDENTIALS},
    ],
)
def test_an_aws_profile_gives_the_keys_unless_the_variables_do(export, laptop):
    assert export(**laptop).succeeds()["rows"] == 9


def test_a_profile_that_is_missing_is_named(export):
    assert '"wrok"' in export(credentials=f"[default]\n{KEYS}", AWS_PROFILE="wrok").fails()


def test_pgpass_gives_the_password_of_the_first_line_that_matches(
    sync, keyed, source, target, tmp_path
):
    connection = {
        "host": "127.0.0.1",
        "port": source.port,
        "database": source.name,
        "username": source.user,
    }
    package = sync(replace(keyed, server=("postgres", connection, {})), at(target, "t"))
    file, package.env["PGPASSFILE"] = tmp_path / "pgpass", str(tmp_path / "pgpass")
    password = source.password.replace("\\", "\\\\").replace(":", "\\:")
    lines = [
        "# a comment",
        "no line",
        "*:1:*:*:wrong",
        f"*:*:{source.name}:*:{password}",
        "*:*:*:*:late",
    ]
    file.write_text("\r\n".join(lines))
    file.chmod(0o644)
    assert "chmod it to 600" in package.fails()
    file.chmod(0o600)
    package.succeeds()
    assert rows(target, "t") == rows(source, "t")
