import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** As a managed service does, refuses a segment size: for a topic with "managed" in its name. */
public final class Policy implements CreateTopicPolicy {
  @Override
  public void validate(RequestMetadata request) {
    if (request.topic().contains("managed") && request.configs().containsKey("segment.bytes")) {
      throw new PolicyViolationException("segment.bytes may not be set");
    }
  }

  @Override
  public void configure(Map<String, ?> settings) {}

  @Override
  public void close() {}
}
