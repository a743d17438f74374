import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.format.Json;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.util.Properties;

/** Prints the topic, key and value of each event, with tabs between them: `Print NAME=VALUE...`. */
public final class Print {
  private Print() {}

  public static void main(String[] arguments) {
    Properties settings = new Properties();
    for (String argument : arguments) {
      String[] parts = argument.split("=", 2);
      settings.setProperty(parts[0], parts[1]);
    }
    PrintStream out = new PrintStream(System.out, true, StandardCharsets.UTF_8);
    DebeziumEngine.create(Json.class)
        .using(settings)
        .notifying(event -> out.println(event.destination() + "\t" + event.key() + "\t" + event.value()))
        .using((success, message, error) -> System.err.println(message + " " + error))
        .build()
        .run();
  }
}
