package mgd.serving;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.random.RandomGenerator;

/** Fills the slots that a draw has left free with house ads, still with no exclusion group twice. */
final class HouseAds {
    private final int[] shown;
    private final int[] rowOfSlot;
    private final Candidates candidates;
    private final List<Integer> columns;
    private final int[] slotOfGroup;

    private HouseAds(int[] shown, int[] rowOfSlot, Candidates candidates, List<Integer> columns) {
        this.shown = shown;
        this.rowOfSlot = rowOfSlot;
        this.candidates = candidates;
        this.columns = columns;
        slotOfGroup = new int[candidates.group.length];
        Arrays.fill(slotOfGroup, -1);
    }

    /** Fills as many of the slots that have -1 as can be. House ads take turns at random. */
    static void fill(int[] shown, int[] rowOfSlot, Candidates candidates, RandomGenerator random) {
        List<Integer> columns = new ArrayList<>();
        for (int j = 0; j < candidates.group.length; j++) {
            if (candidates.isOfKind(j, Contract.Kind.HOUSE)) {
                columns.add(random.nextInt(columns.size() + 1), j);
            }
        }
        if (columns.isEmpty()) {
            return;
        }
        for (int drawn : shown) {
            columns.removeIf(j -> drawn >= 0 && candidates.group[j] == candidates.group[drawn]);
        }
        HouseAds matching = new HouseAds(shown, rowOfSlot, candidates, columns);
        for (int slot = 0; slot < shown.length; slot++) {
            if (shown[slot] < 0) {
                matching.place(slot, new boolean[candidates.group.length]);
            }
        }
    }

    /** Gives a slot a house ad. To make room, a slot that has one may change to another. */
    private boolean place(int slot, boolean[] wasTried) {
        for (int j : columns) {
            int group = candidates.group[j];
            if (!wasTried[group] && candidates.mayFill(rowOfSlot[slot], j)) {
                wasTried[group] = true;
                if (slotOfGroup[group] < 0 || place(slotOfGroup[group], wasTried)) {
                    slotOfGroup[group] = slot;
                    shown[slot] = j;
                    return true;
                }
            }
        }
        return false;
    }
}
