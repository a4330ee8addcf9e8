package mgd.serving;

import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Instant;
import java.time.ZoneOffset;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.SplittableRandom;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicReference;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

class PlanTest {
    private static final Path VECTORS = Path.of("../vectors/format-1");
    private static final Path LINE_ITEMS = VECTORS.resolve("line-items.json");
    private static final Set<String> SPORT = Set.of("shoes", "boots", "sponsor", "takeover", "house-b");
    private static final Instant NOON = Instant.parse("2026-03-28T12:00:00Z");
    private static final Page BANK_TWICE = new Page(List.of("bank"), new double[][] {{0.05}, {0.05}});
    private static final double NAN = Double.NaN;

    private final SplittableRandom random = new SplittableRandom(0);

    private record Case(String name, Page page, Instant at, Set<String> exhausted, double[][] shares) { }

    private static List<Case> cases(String name) throws IOException {
        ObjectMapper mapper = new ObjectMapper();
        List<Case> cases = new ArrayList<>();
        for (String text : Files.readAllLines(VECTORS.resolve(name + ".jsonl"))) {
            JsonNode given = mapper.readTree(text);
            PageLine line = PageLine.parse(given.get("page"));
            Instant at = PageLine.instant(line.at(), ZoneOffset.UTC);
            double[][] shares = mapper.treeToValue(given.get("shares"), double[][].class);
            cases.add(new Case(given.get("name").asText(), line.page(), at, line.exhausted(), shares));
        }
        assertTrue(cases.size() >= 30);
        return cases;
    }

    @ParameterizedTest
    @ValueSource(strings = {"line-items", "no-exclusivity", "no-periods"})
    void matchesEveryVector(String name) throws IOException {
        Plan plan = Plan.load(VECTORS.resolve(name + ".json"));
        for (Case one : cases(name)) {
            double[][] shares = plan.shares(one.page, one.at, one.exhausted);
            for (int i = 0; i < one.shares.length; i++) {
                assertArrayEquals(one.shares[i], shares[i], 1e-9, one.name);
            }
        }
    }

    @Test
    void showsEachContractWithItsShareAndNoGroupTwice() throws IOException {
        Plan plan = Plan.load(LINE_ITEMS);
        int draws = 10_000;
        for (Case one : cases("line-items")) {
            List<String> ids = one.page.contracts();
            int[] rowOfSlot = one.page.rowOfSlot();
            int[][] shown = new int[rowOfSlot.length][ids.size()];
            for (int draw = 0; draw < draws; draw++) {
                List<String> ads = plan.fill(one.page, one.at, one.exhausted, random);
                Set<String> groups = new HashSet<>();
                for (int slot = 0; slot < ads.size(); slot++) {
                    String ad = ads.get(slot);
                    if (ad != null) {
                        assertTrue(groups.add(SPORT.contains(ad) ? "sport" : ad), one.name);
                        shown[slot][ids.indexOf(ad)] += ad.startsWith("house") ? 0 : 1;
                    }
                }
            }
            for (int slot = 0; slot < shown.length; slot++) {
                for (int j = 0; j < ids.size(); j++) {
                    double share = one.shares[rowOfSlot[slot]][j];
                    double deviation = Math.sqrt(Math.abs(share * (1 - share)) * draws);
                    assertEquals(share * draws, shown[slot][j], share == 0 ? 0 : 5 * deviation + 2, one.name);
                }
            }
        }
    }

    @Test
    void houseAdsMakeRoomForEachOtherAndTakeTurns() throws IOException {
        Plan plan = Plan.load(LINE_ITEMS);
        List<String> ids = List.of("house-a", "house-b");
        Set<String> alone = new HashSet<>();
        for (int draw = 0; draw < 50; draw++) {
            Page tight = new Page(ids, new double[][] {{0, 0}, {0, NAN}, {0, NAN}});
            assertEquals(Arrays.asList("house-b", "house-a", null), plan.fill(tight, NOON, Set.of(), random));
            alone.addAll(plan.fill(new Page(ids, new double[][] {{0, 0}}), NOON, Set.of(), random));
        }
        assertEquals(Set.copyOf(ids), alone);
    }

    @Test
    void keepsTheLastGoodSnapshotAndSaysWhatIsWrong() throws IOException {
        String good = Files.readString(LINE_ITEMS);
        AtomicReference<String> file = new AtomicReference<>(good);
        Plan plan = Plan.load(() -> file.get().getBytes());
        assertFalse(plan.refresh());
        Map<String, String> damaged = Map.of(
                "{\"plans\": 7, \"format\": \"mgd_spark snapshot\", \"format_version\": 2}", "has format 2",
                good.substring(0, good.length() / 2), "end-of-input",
                "", "end-of-input",
                "null", "not a snapshot",
                good.replace("\"house\"", "\"barter\""), "barter",
                good.replace("\"conversions\"", "\"views\""), "views",
                good.replace("\"theta\"", "\"other\""), "shoes is damaged",
                good.replace("twin-b", "twin-a"), "twin-a is damaged or doubled",
                good.replace("Europe/Paris", "Europe/Atlantis"), "Atlantis",
                good.replace("2026-03-29T10:00:00Z", "soon"), "soon");
        damaged.forEach((content, words) -> {
            file.set(content);
            String message = assertThrows(IOException.class, plan::refresh).getMessage();
            assertTrue(message.contains(words), message);
            assertEquals("first", plan.runId(NOON));
        });
        file.set(good.replace("\"first\"", "\"renamed\", \"a_later_field\": [1]"));
        assertTrue(plan.refresh());
        assertEquals("renamed", plan.runId(NOON));
        assertEquals(Instant.parse("2026-03-28T11:00:00Z"), plan.pacedAt(NOON).orElseThrow());
        assertEquals(60, plan.booked("clicks", NOON));
        assertEquals(Double.POSITIVE_INFINITY, plan.booked("sponsor", NOON));
    }

    @Test
    void threadsServeWholePagesWhileSnapshotsChange() throws IOException {
        byte[][] files = {Files.readAllBytes(LINE_ITEMS), Files.readAllBytes(VECTORS.resolve("no-exclusivity.json"))};
        Plan plan = Plan.load(() -> files[random.nextInt(2)]);
        Set<String> seen = ConcurrentHashMap.newKeySet();
        AtomicBoolean isDone = new AtomicBoolean();
        Runnable serve = () -> {
            while (!isDone.get()) {
                seen.add(Arrays.deepToString(plan.shares(BANK_TWICE, NOON, Set.of())));
            }
        };
        List<CompletableFuture<Void>> servers = new ArrayList<>();
        for (int k = 0; k < 4; k++) {
            servers.add(CompletableFuture.runAsync(serve, work -> new Thread(work).start()));
        }
        for (int k = 0; k < 300; k++) {
            plan.refresh();
        }
        isDone.set(true);
        servers.forEach(CompletableFuture::join);
        assertEquals(2, seen.size(), seen.toString());
    }

    @Test
    void refusesPagesThatAreWrongOrCannotBeServed() throws IOException {
        Plan apart = Plan.load(VECTORS.resolve("no-exclusivity.json"));
        assertThrows(IllegalStateException.class, () -> apart.fill(BANK_TWICE, NOON, Set.of(), random));
        assertThrows(IllegalArgumentException.class, () -> new Page(List.of("a", "a"), new double[1][2]));
        assertThrows(IllegalArgumentException.class, () -> new Page(List.of("a"), new double[1][2]));
        assertThrows(IllegalArgumentException.class, () -> new Page(List.of("a"), new double[0][1]));
        assertThrows(IllegalArgumentException.class, () -> new Page(List.of("a"), new double[][] {{1 / 0.0}}));
        assertThrows(IllegalArgumentException.class, () -> new Request(NAN, 1, 1, 1, 0));
    }
}
