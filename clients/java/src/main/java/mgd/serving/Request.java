package mgd.serving;

/**
 * Some interchangeable slots of a page, as in a row of the supply table.
 *
 * @param supply the impressions, which matter only beside pvCap and beside the page's other requests
 * @param slots how many slots there are
 * @param maxFill the part of each slot's views that contracts may take
 * @param pvCap the most of the supply that one contract may take, or infinity
 * @param auctionPrice what an impression would earn at auction
 */
public record Request(double supply, int slots, double maxFill, double pvCap, double auctionPrice) {
    /** One slot, with no limit and no price. */
    public static final Request SLOT = new Request(1, 1, 1, Double.POSITIVE_INFINITY, 0);

    /** Checks the ranges. */
    public Request {
        Page.requireWithin("supply", supply, 0, Page.LARGEST);
        Page.requireWithin("slots", slots, 1, Page.MAX_SLOTS);
        Page.requireWithin("max_fill", maxFill, 0, 1);
        Page.requireWithin("pv_cap", pvCap, 0, Double.POSITIVE_INFINITY);
        Page.requireWithin("auction_price", auctionPrice, 0, Page.LARGEST);
    }

    /** Returns the largest share of a slot that one contract may take. */
    double shareCap() {
        double byViews = supply > 0 ? pvCap / supply : Double.POSITIVE_INFINITY;
        return slots > 1 ? Math.min(byViews, 1.0 / slots) : byViews;
    }
}
