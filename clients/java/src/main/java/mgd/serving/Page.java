package mgd.serving;

import java.util.Collections;
import java.util.HashSet;
import java.util.List;

/**
 * One page view. Each grid has a row for each request and a column for each contract, and is not copied.
 *
 * @param contracts the candidates' ids
 * @param interest the scores, with NaN where a contract is not eligible
 * @param requests the slots of each row
 * @param ctr the click rates, with NaN where one is unknown, or null
 * @param cvr the conversion rates, likewise
 */
public record Page(
        List<String> contracts, double[][] interest, List<Request> requests, double[][] ctr, double[][] cvr) {
    static final double LARGEST = 1e30;
    static final int MAX_SLOTS = 100;

    /** Checks the shapes and the ranges. */
    public Page {
        contracts = List.copyOf(contracts);
        requests = List.copyOf(requests);
        int slots = requests.stream().mapToInt(Request::slots).sum();
        requireWithin("the number of a page's slots", slots, 1, MAX_SLOTS);
        if (new HashSet<>(contracts).size() != contracts.size()) {
            throw new IllegalArgumentException("a contract is listed twice among the page's candidates");
        }
        requireGrid("interest", interest, requests.size(), contracts.size(), -LARGEST, LARGEST);
        if (ctr != null) {
            requireGrid("ctr", ctr, requests.size(), contracts.size(), 0, 1);
        }
        if (cvr != null) {
            requireGrid("cvr", cvr, requests.size(), contracts.size(), 0, 1);
        }
    }

    /** Makes a page with one plain slot for each row, and no rates. */
    public Page(List<String> contracts, double[][] interest) {
        this(contracts, interest, Collections.nCopies(interest.length, Request.SLOT), null, null);
    }

    /** Returns the row of each slot. */
    int[] rowOfSlot() {
        int[] rows = new int[requests.stream().mapToInt(Request::slots).sum()];
        int slot = 0;
        for (int i = 0; i < requests.size(); i++) {
            for (int k = 0; k < requests.get(i).slots(); k++) {
                rows[slot++] = i;
            }
        }
        return rows;
    }

    static void requireWithin(String name, double value, double low, double high) {
        if (!(low <= value && value <= high)) {
            throw new IllegalArgumentException(name + " must be from " + low + " to " + high + ", not " + value);
        }
    }

    private static void requireGrid(String name, double[][] grid, int rows, int columns, double low, double high) {
        boolean hasShape = grid.length == rows;
        for (double[] row : grid) {
            hasShape &= row.length == columns;
            for (double value : row) {
                requireWithin(name, Double.isNaN(value) ? low : value, low, high);
            }
        }
        if (!hasShape) {
            throw new IllegalArgumentException(name + " needs a row for each request and a column for each contract");
        }
    }
}
