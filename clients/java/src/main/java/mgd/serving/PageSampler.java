package mgd.serving;

import java.util.Arrays;
import java.util.random.RandomGenerator;

/**
 * Draws a page with exact probabilities and no exclusion group twice, by dependent rounding (Gandhi, Khuller,
 * Parthasarathy and Srinivasan, 2006) on the graph of slots and bundles of groups.
 */
final class PageSampler {
    private static final double DUST = 1e-13;

    private final double[][] open; // By slot and bundle, it has the chances that are not yet 0 or 1.
    private final int slots;
    private final int[] chosen;
    private final int[] path; // Vertices are the slots, and then the bundles.
    private final int[] placeInPath;
    private int cycleStart;

    private PageSampler(double[][] open, int bundles) {
        this.open = open;
        slots = open.length;
        chosen = new int[slots];
        path = new int[slots + bundles + 1];
        placeInPath = new int[slots + bundles];
        Arrays.fill(chosen, -1);
        Arrays.fill(placeInPath, -1);
    }

    /** Returns a column of the shares, or -1, for each slot. */
    static int[] draw(double[][] shares, int[] rowOfSlot, int[] group, RandomGenerator random) {
        int[] bundle = new int[group.length];
        int bundles = bundle(shares, rowOfSlot, group, bundle, random);
        double[][] chance = new double[rowOfSlot.length][bundles];
        double[][] open = new double[rowOfSlot.length][];
        for (int slot = 0; slot < rowOfSlot.length; slot++) {
            for (int j = 0; j < group.length; j++) {
                chance[slot][bundle[j]] = Math.min(chance[slot][bundle[j]] + shares[rowOfSlot[slot]][j], 1);
            }
            open[slot] = chance[slot].clone();
        }
        int[] chosen = new PageSampler(open, bundles).round(random);
        int[] shown = chosen.clone();
        for (int slot = 0; slot < shown.length; slot++) {
            double[] own = shares[rowOfSlot[slot]];
            double ball = chosen[slot] < 0 ? -1 : random.nextDouble() * chance[slot][chosen[slot]];
            for (int j = 0; j < own.length && ball >= 0; j++) {
                if (bundle[j] == chosen[slot] && own[j] > 0) {
                    shown[slot] = j;
                    ball -= own[j];
                }
            }
        }
        return shown;
    }

    /**
     * Packs whole groups into bundles that are needed at most once, and returns how many there are. It starts from a
     * random column, so that no two contracts are always kept apart.
     */
    private static int bundle(double[][] shares, int[] rowOfSlot, int[] group, int[] bundle, RandomGenerator random) {
        double[] load = new double[group.length];
        for (int row : rowOfSlot) {
            for (int j = 0; j < group.length; j++) {
                load[group[j]] += shares[row][j];
            }
        }
        int bundles = 0;
        double room = -1;
        int first = (int) (random.nextDouble() * group.length);
        for (int n = first; n < first + group.length; n++) {
            int j = n < group.length ? n : n - group.length;
            if (load[j] > room) {
                bundles++;
                room = 1;
            }
            bundle[j] = bundles - 1;
            room = Math.max(room - load[j], 0);
        }
        Arrays.setAll(bundle, j -> bundle[group[j]]);
        return bundles;
    }

    /** Returns a bundle, or -1, for each slot. */
    private int[] round(RandomGenerator random) {
        for (int slot = 0; slot < slots; slot++) {
            for (int last = walk(slot); last > 0; last = walk(slot)) {
                if (cycleStart < 0) { // From this dead end, a walk finds a cycle or a path that cannot be extended.
                    last = walk(path[last]);
                }
                gamble(Math.max(cycleStart, 0), last, random);
            }
        }
        return chosen;
    }

    /** Follows open cells from a vertex until the path ends or meets itself, and returns its last place. */
    private int walk(int start) {
        path[0] = start;
        placeInPath[start] = 0;
        cycleStart = -1;
        int last = 0;
        for (int next = onward(start, -1); next >= 0 && cycleStart < 0; next = onward(next, path[last - 1])) {
            path[++last] = next;
            cycleStart = placeInPath[next];
            placeInPath[next] = last;
        }
        for (int n = 0; n <= last; n++) {
            placeInPath[path[n]] = -1;
        }
        return last;
    }

    private int onward(int here, int before) {
        int end = here < slots ? placeInPath.length : slots;
        for (int next = here < slots ? slots : 0; next < end; next++) {
            if (next != before && open[Math.min(here, next)][Math.max(here, next) - slots] > 0) {
                return next;
            }
        }
        return -1;
    }

    private int slotAt(int place) {
        return Math.min(path[place], path[place + 1]);
    }

    private int bundleAt(int place) {
        return Math.max(path[place], path[place + 1]) - slots;
    }

    /** Moves chance to and fro along the path, by a fair gamble, until one of its cells is 0 or 1. */
    private void gamble(int first, int last, RandomGenerator random) {
        double up = 1;
        double down = 1;
        for (int n = first; n < last; n++) {
            double value = open[slotAt(n)][bundleAt(n)];
            up = Math.min(up, n % 2 == 0 ? 1 - value : value);
            down = Math.min(down, n % 2 == 0 ? value : 1 - value);
        }
        double move = random.nextDouble() * (up + down) < down ? up : -down;
        for (int n = first; n < last; n++) {
            double value = open[slotAt(n)][bundleAt(n)] + (n % 2 == 0 ? move : -move);
            open[slotAt(n)][bundleAt(n)] = value > DUST ? value : 0;
        }
        for (int n = first; n < last; n++) {
            if (open[slotAt(n)][bundleAt(n)] >= 1 - DUST) {
                // Whatever rounding has left in its row and its column goes, so that a duplicate is impossible.
                chosen[slotAt(n)] = bundleAt(n);
                Arrays.fill(open[slotAt(n)], 0);
                for (double[] other : open) {
                    other[bundleAt(n)] = 0;
                }
            }
        }
    }
}
