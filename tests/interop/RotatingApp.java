import java.io.BufferedReader;
import java.io.InputStreamReader;
import org.apache.logging.log4j.LogManager;
import org.apache.logging.log4j.Logger;

/** Logs each line of its input through log4j2, and then says so on its output. */
public class RotatingApp {
    public static void main(String[] arguments) throws Exception {
        Logger log = LogManager.getLogger();
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            log.info(line);
            System.out.println("logged");
        }
        LogManager.shutdown();
    }
}
