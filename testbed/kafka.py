"""A Kafka broker on loopback, with a plain listener, one with TLS and one with SASL over TLS."""

import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path

from testbed.certificates import issue
from testbed.paths import CACHE, ROOT
from testbed.state import State
from testbed.system import free_port, listening, run

USER, PASSWORD = "dk", "a-kafka-password"
# It lives for a minute, so a quick start is worth more than optimised code.
QUICK_START = ("-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")
CLASS_PATH = ("-cp", f"{CACHE}/kafka/*:classes")
JAVA = (*QUICK_START, *CLASS_PATH, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
MODULES = "org.apache.kafka.common.security"


@dataclass(frozen=True)
class Broker:
    # Of its process, and of its directory.
    name: str
    home: str
    plain: int
    tls: int
    sasl: int
    # Its clients are sent to the host that pods must name.
    for_pods: int

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.plain}"

    def tokens(self) -> set[str]:
        """Those that clients have logged in with."""
        return set(Path(self.home, "tokens").read_text().split())

    def pem(self, name: str) -> str:
        """`ca.crt`, `client.crt` or `client.key`."""
        return Path(self.home, name).read_text()


def settings(home: Path, ports: dict[str, int], gateway: str) -> dict[str, object]:
    listeners = [f"{name}://127.0.0.1:{port}" for name, port in ports.items()]
    return {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@127.0.0.1:{ports['CONTROLLER']}",
        "controller.listener.names": "CONTROLLER",
        "listeners": ",".join(listeners),
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL,PODS:PLAINTEXT,CONTROLLER:PLAINTEXT"
        ),
        "advertised.listeners": ",".join(listeners).replace(
            "PODS://127.0.0.1", f"PODS://{gateway}"
        ),
        "log.dirs": home / "data",
        "num.partitions": 3,
        "auto.create.topics.enable": "false",
        "offsets.topic.replication.factor": 1,
        "offsets.topic.num.partitions": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 1,
        "broker.heartbeat.interval.ms": 500,
        "broker.session.timeout.ms": 6000,
        "log.cleaner.dedupe.buffer.size": 4 << 20,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": home / "server.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": home / "ca.crt",
        "ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        "create.topic.policy.class.name": "Policy",
        "listener.name.sasl_ssl.oauthbearer.sasl.server.callback.handler.class": "Tokens",
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": (
            f"{MODULES}.oauthbearer.OAuthBearerLoginModule required;"
        ),
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f'{MODULES}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
            f"{MODULES}.scram.ScramLoginModule required;"
        ),
    }


def start(state: State, gateway: str = "127.0.0.1") -> Broker:
    home, java = state.directory("kafka"), [shutil.which("java") or "java", *JAVA]
    ports = {name: free_port() for name in ("PLAINTEXT", "SSL", "SASL_SSL", "PODS", "CONTROLLER")}
    issue(home, "ca", "/CN=kafka-ca")
    issue(home, "server", "/CN=server", ["127.0.0.1"])
    issue(home, "client", "/CN=client")
    parts = ((home / f"server.{ending}").read_text() for ending in ("key", "crt"))
    (home / "server.pem").write_text("".join(parts))
    lines = (f"{key}={value}\n" for key, value in settings(home, ports, gateway).items())
    (home / "properties").write_text("".join(lines))
    plugins = sorted((ROOT / "testbed/kafka").glob("*.java"))
    quick, checks = (f"-J{it}" for it in QUICK_START), ["-Xlint:all,-path", "-Werror", "-proc:none"]
    run(["javac", *quick, *checks, *CLASS_PATH, "-d", "classes", *plugins], cwd=home)
    login = f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"
    storage = ["kafka.tools.StorageTool", "format", "--config=properties", "--add-scram", login]
    run([*java, *storage, f"--cluster-id=A{secrets.token_hex(10)}A"], cwd=home)
    state.spawn(home.name, [*java, "kafka.Kafka", "properties"], cwd=home)
    broker = Broker(home.name, str(home), *list(ports.values())[:4])
    state.wait_ready(home.name, lambda: listening(broker.plain))
    return broker


def shared(state: State) -> Broker:
    """The run's one broker, which is started on first use."""
    return Broker(**state.once("kafka", lambda: vars(start(state))))
