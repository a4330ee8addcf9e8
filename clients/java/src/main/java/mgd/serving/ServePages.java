package mgd.serving;

import com.fasterxml.jackson.core.json.JsonWriteFeature;
import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.json.JsonMapper;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.time.DateTimeException;
import java.time.Instant;
import java.util.ArrayList;
import java.util.List;
import java.util.SplittableRandom;

/** The jar's command, which answers JSON Lines as mgd serve-pages does. */
final class ServePages {
    private static final String USAGE = "usage: java -jar mgd-serving.jar SNAPSHOT [--seed N] [--at TIME] [--shares]";
    private static final ObjectMapper MAPPER = JsonMapper.builder()
            .enable(DeserializationFeature.FAIL_ON_TRAILING_TOKENS)
            .enable(JsonWriteFeature.ESCAPE_NON_ASCII)
            .build();

    private final Plan plan;
    private final long seed;
    private final Instant defaultTime;
    private final boolean showsShares;

    private ServePages(List<String> arguments) throws IOException {
        showsShares = arguments.remove("--shares");
        seed = new SplittableRandom(Long.parseLong(option(arguments, "--seed", "0"))).nextLong();
        String at = option(arguments, "--at", null);
        if (arguments.size() != 1 || arguments.get(0).startsWith("--")) {
            throw new IllegalArgumentException(USAGE);
        }
        plan = Plan.load(Path.of(arguments.get(0)));
        defaultTime = at == null ? null : PageLine.instant(at, plan.timeZone());
    }

    /** Answers each line of standard input. The exit code is 2 after any bad line or argument. */
    public static void main(String[] arguments) {
        try {
            System.exit(new ServePages(new ArrayList<>(List.of(arguments))).serve() == 0 ? 0 : 2);
        } catch (IOException | IllegalArgumentException error) {
            System.err.println("error: " + error);
            System.exit(2);
        }
    }

    /** Takes an option out of the arguments, and returns its value. */
    private static String option(List<String> arguments, String name, String missing) {
        for (int k = 0; k < arguments.size(); k++) {
            if (arguments.get(k).startsWith(name + "=")) {
                return arguments.remove(k).substring(name.length() + 1);
            }
            if (arguments.get(k).equals(name) && k + 1 < arguments.size()) {
                arguments.remove(k);
                return arguments.remove(k);
            }
        }
        return missing;
    }

    /** Answers all lines, and returns how many were bad. Latin-1 keeps their bytes, which Jackson then decodes. */
    private long serve() throws IOException {
        BufferedReader lines = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.ISO_8859_1));
        long bad = 0;
        long number = 1;
        for (String line = lines.readLine(); line != null; line = lines.readLine(), number++) {
            if (!line.isBlank()) {
                ObjectNode answer = answer(number, line.getBytes(StandardCharsets.ISO_8859_1));
                bad += answer.has("error") ? 1 : 0;
                System.out.println(MAPPER.writeValueAsString(answer));
            }
        }
        if (bad > 0) {
            System.err.println("error: " + bad + (bad == 1 ? " line" : " lines") + " could not be served");
        }
        return bad;
    }

    /** Answers one line. Its draw depends on the seed and its number alone, so a bad line disturbs no other. */
    private ObjectNode answer(long number, byte[] text) {
        ObjectNode answer = MAPPER.createObjectNode().put("line", number);
        try {
            JsonNode given = MAPPER.readTree(text);
            for (String key : List.of("id", "page_id")) {
                if (given.has(key)) {
                    answer.set(key, given.get(key));
                }
            }
            PageLine line = PageLine.parse(given);
            Instant at = line.at() != null ? PageLine.instant(line.at(), plan.timeZone()) : defaultTime;
            at = at != null ? at : Instant.now();
            if (showsShares) {
                return answer.putPOJO("candidates", line.page().contracts())
                        .putPOJO("shares", plan.shares(line.page(), at, line.exhausted()));
            }
            SplittableRandom random = new SplittableRandom(seed + number);
            return answer.putPOJO("contracts", plan.fill(line.page(), at, line.exhausted(), random));
        } catch (IOException error) {
            return answer.put("error", "not JSON in UTF-8: " + error.getMessage().lines().findFirst().orElse(""));
        } catch (IllegalArgumentException | IllegalStateException | DateTimeException error) {
            return answer.put("error", error.getMessage());
        }
    }
}
