package mgd.serving;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.time.Instant;
import java.time.ZoneId;
import java.util.Arrays;
import java.util.List;
import java.util.Optional;
import java.util.Set;
import java.util.random.RandomGenerator;

/** Fills pages from a snapshot. Any number of threads may serve from one Plan while another refreshes it. */
public final class Plan {
    /** Gives the present content of a snapshot, from a bucket for example. */
    @FunctionalInterface
    public interface Source {
        /** Returns the whole file. */
        byte[] read() throws IOException;
    }

    private final Source source;
    private byte[] digest;
    private volatile Snapshot snapshot;

    private Plan(Source source) {
        this.source = source;
    }

    /** Reads the file that mgd export writes. */
    public static Plan load(Path file) throws IOException {
        return load(() -> Files.readAllBytes(file));
    }

    /** Reads a snapshot from anywhere. */
    public static Plan load(Source source) throws IOException {
        Plan plan = new Plan(source);
        plan.refresh();
        return plan;
    }

    /**
     * Reads the snapshot again, and says whether it has changed. Each page comes wholly from one snapshot.
     *
     * @throws IOException if it is missing, damaged or of a later format; the last good one then goes on being served
     */
    public synchronized boolean refresh() throws IOException {
        byte[] content = source.read();
        byte[] newDigest = digestOf(content);
        if (Arrays.equals(newDigest, digest)) {
            return false;
        }
        snapshot = Snapshot.parse(content);
        digest = newDigest;
        return true;
    }

    private static byte[] digestOf(byte[] content) {
        try {
            return MessageDigest.getInstance("SHA-256").digest(content);
        } catch (NoSuchAlgorithmException error) {
            throw new AssertionError("every Java platform has SHA-256", error);
        }
    }

    /** Returns the run id of the plan that is in force at an instant. */
    public String runId(Instant at) {
        return snapshot.inForce(at).runId;
    }

    /** Returns the time of that plan's latest pacing. If it grows old, the hourly jobs have stopped. */
    public Optional<Instant> pacedAt(Instant at) {
        return Optional.ofNullable(snapshot.inForce(at).pacedAt);
    }

    /** Returns the units of its goal at which a contract is full. Without a demand, it is infinite. */
    public double booked(String contractId, Instant at) {
        Contract contract = snapshot.inForce(at).contract(contractId);
        boolean hasDemand = contract != null && contract.kind == Contract.Kind.STANDARD;
        return hasDemand ? contract.booked : Double.POSITIVE_INFINITY;
    }

    ZoneId timeZone() {
        return snapshot.inForce(Instant.MAX).timeZone;
    }

    /** Returns the chance that a slot shows a contract, in the shape of the page's interest. House ads have 0. */
    public double[][] shares(Page page, Instant at, Set<String> exhausted) {
        return new Candidates(snapshot.inForce(at), page, at, exhausted).shares();
    }

    /**
     * Returns a contract id or null for each slot. No contract or exclusion group is there twice.
     *
     * @param exhausted the contracts that are full, or at a frequency cap for this user
     * @param random a generator that no other thread uses, such as ThreadLocalRandom.current()
     * @throws IllegalStateException if the plan was solved without page exclusivity and needs a contract twice here
     */
    public List<String> fill(Page page, Instant at, Set<String> exhausted, RandomGenerator random) {
        Candidates candidates = new Candidates(snapshot.inForce(at), page, at, exhausted);
        double[][] shares = candidates.shares();
        candidates.requireServable(shares);
        int[] rowOfSlot = page.rowOfSlot();
        int[] shown = PageSampler.draw(shares, rowOfSlot, candidates.group, random);
        HouseAds.fill(shown, rowOfSlot, candidates, random);
        String[] ids = new String[shown.length];
        Arrays.setAll(ids, slot -> shown[slot] < 0 ? null : page.contracts().get(shown[slot]));
        return Arrays.asList(ids);
    }
}
