package mgd.serving;

import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Instant;
import java.util.ArrayList;
import java.util.List;
import java.util.Set;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;
import org.openjdk.jmh.annotations.Benchmark;
import org.openjdk.jmh.annotations.BenchmarkMode;
import org.openjdk.jmh.annotations.Fork;
import org.openjdk.jmh.annotations.Group;
import org.openjdk.jmh.annotations.Measurement;
import org.openjdk.jmh.annotations.Mode;
import org.openjdk.jmh.annotations.OutputTimeUnit;
import org.openjdk.jmh.annotations.Param;
import org.openjdk.jmh.annotations.Scope;
import org.openjdk.jmh.annotations.Setup;
import org.openjdk.jmh.annotations.State;
import org.openjdk.jmh.annotations.Warmup;

/** Times pages, alone and beside a refresh. `python -m scripts.bench java` writes its input and runs it. */
@BenchmarkMode(Mode.SampleTime)
@OutputTimeUnit(TimeUnit.MICROSECONDS)
@Fork(1)
@Warmup(iterations = 4, time = 2)
@Measurement(iterations = 5, time = 2)
@State(Scope.Benchmark)
public class PlanBenchmark {
    @Param("")
    String folder;

    private final List<Page> pages = new ArrayList<>();
    private Plan plan;
    private Plan largePlan;
    private int loads;
    private int served;

    /** Loads the plans. The large one's source differs by a space each time, so that every refresh parses it. */
    @Setup
    public void read() throws IOException {
        plan = Plan.load(Path.of(folder, "snapshot.json"));
        String large = Files.readString(Path.of(folder, "large.json"));
        byte[][] versions = {large.getBytes(), (large + " ").getBytes()};
        largePlan = Plan.load(() -> versions[loads++ % 2]);
        ObjectMapper mapper = new ObjectMapper();
        for (String line : Files.readAllLines(Path.of(folder, "pages.jsonl"))) {
            pages.add(PageLine.parse(mapper.readTree(line)).page());
        }
    }

    /** Fills one page. */
    @Benchmark
    public List<String> fill() {
        return plan.fill(pages.get(served++ % pages.size()), Instant.now(), Set.of(), ThreadLocalRandom.current());
    }

    /** Fills one page of the plan that is being refreshed. */
    @Benchmark
    @Group("beside")
    public List<String> serve() {
        return largePlan.fill(pages.get(served++ % pages.size()), Instant.now(), Set.of(), ThreadLocalRandom.current());
    }

    /** Refreshes that plan. */
    @Benchmark
    @Group("beside")
    public boolean load() throws IOException {
        return largePlan.refresh();
    }
}
