import io.debezium.embedded.Connect;
import io.debezium.engine.DebeziumEngine;
import java.util.Properties;
import java.util.Scanner;

/**
 * Reads changes of the table t0 and does nothing with them: `Count CHANGES NAME=VALUE...`.
 *
 * <p>It prints a line at its first event, and the seconds after each so many changes. Each time it
 * then waits for a line, so that a backlog can be made.
 */
public final class Count {
  private static final Scanner INPUT = new Scanner(System.in);
  private static long left = -1;
  private static long start;

  private Count() {}

  private static void waitForBacklog(long changes) {
    System.out.println("seconds " + (System.nanoTime() - start) / 1e9);
    INPUT.nextLine();
    left = changes;
    start = System.nanoTime();
  }

  public static void main(String[] arguments) {
    long changes = Long.parseLong(arguments[0]);
    Properties settings = new Properties();
    for (int index = 1; index < arguments.length; index++) {
      String[] parts = arguments[index].split("=", 2);
      settings.setProperty(parts[0], parts[1]);
    }
    DebeziumEngine.create(Connect.class)
        .using(settings)
        .notifying(
            (events, committer) -> {
              for (var event : events) {
                if (left < 0 || (event.destination().endsWith(".t0") && --left == 0)) {
                  waitForBacklog(changes);
                }
              }
              committer.markBatchFinished();
            })
        .build()
        .run();
  }
}
