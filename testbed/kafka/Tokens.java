import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import java.util.List;
import java.util.Map;
import java.util.Set;
import javax.security.auth.callback.Callback;
import javax.security.auth.callback.UnsupportedCallbackException;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/** Takes any token that does not start with "wrong", and adds it to the file `tokens` for a test to judge. */
public final class Tokens implements AuthenticateCallbackHandler {
  private record Token(String value, Set<String> scope, long lifetimeMs, String principalName, Long startTimeMs)
      implements OAuthBearerToken {}

  @Override
  public void handle(Callback[] callbacks) throws IOException, UnsupportedCallbackException {
    if (!(callbacks[0] instanceof OAuthBearerValidatorCallback callback)) {
      throw new UnsupportedCallbackException(callbacks[0]);
    }
    String text = callback.tokenValue();
    if (text.startsWith("wrong")) {
      callback.error("invalid_token", null, null);
      return;
    }
    Files.writeString(Path.of("tokens"), text + "\n", StandardOpenOption.CREATE, StandardOpenOption.APPEND);
    callback.token(new Token(text, Set.of(), System.currentTimeMillis() + 3_600_000, "dk", null));
  }

  @Override
  public void configure(Map<String, ?> settings, String mechanism, List<AppConfigurationEntry> entries) {}

  @Override
  public void close() {}
}
