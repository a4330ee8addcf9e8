package mgd.serving;

import java.util.Arrays;
import java.util.List;

/**
 * A page as a transportation problem, with the symbols of docs/porting.md.
 *
 * <p>A cell's load, y = slots * x, is clip(w (z - p - mu), 0, cap). A row's price p holds it to its budget, and a
 * group's price mu to its limit. Only the cells whose z is positive are kept.
 */
final class PageProblem {
    static final double SLACK = 1e-12; // An excess this small is rounding.

    final double[] budget;
    final double[] limit;
    final int[] row;
    final int[] group;
    final double[] z;
    final double[] w;
    final double[] cap;
    final double[] y;
    int cells;

    private final List<Request> requests;
    private final int[] column;

    /** The numbers of the cells, sorted by a key. Those of key k stand from start[k] to start[k + 1]. */
    record Index(int[] start, int[] cells) { }

    /** Makes an empty problem. A group is named by one of its columns, and limit has an entry for each column. */
    PageProblem(List<Request> requests, double[] maxFill, double[] limit) {
        this.requests = requests;
        this.limit = limit;
        budget = new double[maxFill.length];
        Arrays.setAll(budget, i -> requests.get(i).slots() * maxFill[i]);
        int room = maxFill.length * limit.length;
        row = new int[room];
        column = new int[room];
        group = new int[room];
        z = new double[room];
        w = new double[room];
        cap = new double[room];
        y = new double[room];
    }

    /** Adds a cell whose share of a slot would be slope * margin if nothing were scarce. A NaN margin adds none. */
    void add(int i, int j, int ownGroup, double margin, double slope, double supply) {
        if (margin > 0 && supply > 0) {
            int slots = requests.get(i).slots();
            double views = supply / slots;
            row[cells] = i;
            column[cells] = j;
            group[cells] = ownGroup;
            z[cells] = margin * views;
            w[cells] = slope * slots / views;
            cap[cells] = slots * requests.get(i).shareCap();
            cells++;
        }
    }

    /** Writes each cell's x into the shares. Most pages are done once each row has been solved by itself. */
    void solve(boolean isExclusive, double[][] shares) {
        Index byRow = indexBy(row, budget.length);
        double[] p = new double[budget.length];
        for (int i = 0; i < p.length; i++) {
            p[i] = WaterFilling.level(byRow.cells, byRow.start[i], byRow.start[i + 1], z, w, cap, y, budget[i]);
        }
        if (isExclusive && isOverbooked()) {
            new PageBalancer(this, p).balance();
        }
        for (int k = 0; k < cells; k++) {
            shares[row[k]][column[k]] = y[k] / requests.get(row[k]).slots();
        }
    }

    private boolean isOverbooked() {
        double[] load = new double[limit.length];
        for (int k = 0; k < cells; k++) {
            load[group[k]] += y[k];
            if (load[group[k]] > limit[group[k]] + SLACK) {
                return true;
            }
        }
        return false;
    }

    Index indexBy(int[] key, int keys) {
        int[] start = new int[keys + 2];
        for (int k = 0; k < cells; k++) {
            start[key[k] + 2]++;
        }
        for (int n = 2; n < start.length; n++) {
            start[n] += start[n - 1];
        }
        int[] sorted = new int[cells];
        for (int k = 0; k < cells; k++) {
            sorted[start[key[k] + 1]++] = k;
        }
        return new Index(start, sorted);
    }
}
