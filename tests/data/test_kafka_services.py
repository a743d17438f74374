"""The logins and the rules of managed Kafka services, on a broker that acts as they do."""

import base64
import json
import secrets
from datetime import datetime
from urllib.parse import parse_qsl, urlsplit

import pytest
from botocore.auth import SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from confluent_kafka.admin import ConfigResource, NewTopic

from testbed.system import wait_until
from tests.support.loopback import Handler, LoopbackServer
from tests.support.project import at


@pytest.fixture
def copy(sync, topics):
    """From one topic to another, which needs every kind of client."""

    def package(name=None, **login):
        topic, name, broker = topics.create(), name or topics.name(), topics.broker
        topics.send(topic, {"n": 1})
        secure = {"brokers": f"127.0.0.1:{broker.sasl}", "tls_ca": broker.pem("ca.crt")}
        ends = (at(topics, topic=it, connection=login and secure | login) for it in (topic, name))
        return sync(*ends, name=name)

    return package


class Issuer(Handler):
    def do_POST(self):
        form = dict(parse_qsl(self.body().decode()))
        is_right = (form["client_id"], form["client_secret"]) == ("dk", "a-client-secret")
        self.begin(200 if is_right and form["scope"] == "kafka" else 401)
        self.wfile.write(
            json.dumps({"access_token": self.server.token, "expires_in": 300}).encode()
        )


def test_oauth_tokens_come_from_the_issuer(topics, copy):
    with LoopbackServer(Issuer).listen() as issuer:
        issuer.token = secrets.token_hex(8)
        login = {"sasl_mechanism": "OAUTHBEARER", "oauth_uri": issuer.url, "scope": "kafka"}
        login |= {"client_id": "dk", "connect_timeout": 5}
        assert copy(**login, client_secret="a-client-secret").succeeds()["rows"] == 1
        assert issuer.token in topics.broker.tokens()
        error = copy(**login, client_secret="another-secret").fails()
        assert "spec.connection.client_secret" in error and "another-secret" not in error


def test_a_token_that_the_broker_refuses_is_not_shown(copy):
    error = copy(sasl_mechanism="OAUTHBEARER", token="wrong-token", connect_timeout=3).fails()
    assert "spec.connection.token" in error and "wrong-token" not in error


def test_msks_token_is_a_url_that_botocore_would_sign_alike(topics, copy, monkeypatch):
    key = Credentials(f"AKIA{secrets.token_hex(8).upper()}", "a/secret+key", "a/session+token=")
    keys = {"accessKeyId": key.access_key, "secretAccessKey": key.secret_key}
    copy(
        sasl_mechanism="AWS_MSK_IAM", region="eu-north-1", sessionToken=key.token, **keys
    ).succeeds()
    encoded = (it for it in topics.broker.tokens() if it.startswith("aHR0cHM"))
    urls = (base64.urlsafe_b64decode(it + "==").decode() for it in encoded)
    url = urlsplit(next(it for it in urls if key.access_key in it))
    ours = dict(parse_qsl(url.query))
    assert url.netloc == "kafka.eu-north-1.amazonaws.com" and ours.pop("User-Agent")
    time = datetime.fromisoformat(ours["X-Amz-Date"])
    monkeypatch.setattr("botocore.auth.get_current_datetime", lambda: time)
    request = AWSRequest(
        "GET", f"https://{url.netloc}/", params={"Action": "kafka-cluster:Connect"}
    )
    SigV4QueryAuth(key, "kafka-cluster", "eu-north-1", expires=900).add_auth(request)
    assert ours == dict(parse_qsl(urlsplit(request.url).query))


def state_topic(topics, name):
    known = topics.admin.list_topics().topics
    (found,) = (
        it for it in known if it.startswith("dk_state_") and name[-8:] in it and "columns" not in it
    )
    return found


def test_a_service_that_refuses_a_segment_size_gets_a_compacted_topic(topics, copy):
    package = copy(f"managed-{secrets.token_hex(4)}")
    assert [package.succeeds()["rows"] for _ in range(2)] == [1, 0]
    resource = ConfigResource("topic", state_topic(topics, package.name))
    settings = topics.admin.describe_configs([resource])[resource].result()
    assert settings["cleanup.policy"].value == "compact" and settings["segment.bytes"].is_default


def test_a_state_topic_that_would_forget_is_refused(topics, copy):
    package = copy()
    package.succeeds()
    name = state_topic(topics, package.name)
    topics.admin.delete_topics([name])[name].result()
    wait_until(lambda: not topics.partitions(name), "the topic to go")
    topics.admin.create_topics([NewTopic(name, 1)])[name].result()
    error = package.fails()
    assert name in error and "set cleanup.policy=compact" in error
