package mgd.serving;

/** Shares a budget among some cells, at one price. */
final class WaterFilling {
    private WaterFilling() { }

    /**
     * Returns the least price t of 0 or more at which y = clip(w (z - t), 0, cap) sums to at most the budget, and
     * fills y. It works on cells[first] to cells[last - 1].
     *
     * <p>Without caps the sum is convex in t, so Newton's method climbs to the root in a finite number of steps. Caps
     * can only lower the root, so a cell that is found above its cap stays there, and the others share what it leaves.
     */
    static double level(
            int[] cells, int first, int last, double[] z, double[] w, double[] cap, double[] y, double budget) {
        for (int n = first; n < last; n++) {
            y[cells[n]] = 0; // A negative y will mark a cell that is held at its cap.
        }
        double t = 0;
        for (boolean isSettled = false; !isSettled; ) {
            t = 0;
            double floor = 0; // The cells whose z is above this take a share.
            double rest = 0; // Where w is huge, t has too few digits to place y, so its remainder is kept apart.
            for (int before = -1; ; ) {
                int count = 0;
                double total = 0;
                double slope = 0;
                for (int n = first; n < last; n++) {
                    int k = cells[n];
                    if (z[k] > t && y[k] >= 0) {
                        count++;
                        total += w[k] * (z[k] - t);
                        slope += w[k];
                    }
                }
                if (count == 0 || (total <= budget && t == 0)) {
                    break;
                }
                floor = t;
                rest = (total - budget) / slope;
                if (count == before || total <= budget) {
                    break;
                }
                before = count;
                double next = t + rest;
                rest -= next - t;
                t = next;
            }
            isSettled = true;
            for (int n = first; n < last; n++) {
                int k = cells[n];
                if (y[k] >= 0) {
                    y[k] = z[k] > floor ? Math.max(0, w[k] * (z[k] - t - rest)) : 0;
                    if (y[k] > cap[k]) {
                        y[k] = -1;
                        budget = Math.max(0, budget - cap[k]);
                        isSettled = false;
                    }
                }
            }
        }
        for (int n = first; n < last; n++) {
            y[cells[n]] = y[cells[n]] < 0 ? cap[cells[n]] : y[cells[n]];
        }
        return t;
    }
}
