package mgd.serving;

import java.time.Instant;

/** A contract as a snapshot has it. The initial values are the schema's defaults, and none changes after loading. */
final class Contract {
    enum Kind { STANDARD, SPONSORSHIP, HOUSE }

    enum Goal { IMPRESSIONS, CLICKS, CONVERSIONS }

    String contractId;
    Kind kind = Kind.STANDARD;
    Goal goal = Goal.IMPRESSIONS;
    double alpha = Double.NaN;
    double theta = Double.NaN;
    double impressionCost;
    double priority = Double.NaN;
    double smoothness = Double.NaN;
    double interestWeight = Double.NaN;
    double meanYield = 1;
    double share;
    double booked = Double.NaN;
    String exclusionGroup;
    Instant startsAt = Instant.MIN;
    Instant endsAt = Instant.MAX;
    int[][] schedule;
    boolean closed;

    /** Says whether every field that the schema requires is there, and in its range. */
    boolean isWhole() {
        boolean hasNumbers = Double.isFinite(alpha + theta + impressionCost + priority + smoothness + interestWeight);
        boolean isInRange = theta >= 0 && smoothness > 0 && meanYield > 0 && booked >= 0 && share >= 0 && share <= 1;
        for (int k = 0; schedule != null && k < schedule.length; k++) {
            isInRange &= schedule[k].length == 2;
        }
        return contractId != null && hasNumbers && isInRange;
    }

    boolean isRunning(Instant at, int minuteOfWeek) {
        boolean isOpen = schedule == null;
        for (int k = 0; !isOpen && k < schedule.length; k++) {
            isOpen = schedule[k][0] <= minuteOfWeek && minuteOfWeek < schedule[k][1];
        }
        return isOpen && !closed && !at.isBefore(startsAt) && at.isBefore(endsAt);
    }

    /** Returns the price at which the contract's share of a slot falls to 0. A rate that is unknown is NaN. */
    double margin(double interest, double ctr, double cvr, double auctionCost) {
        double gain = interestWeight * interest - auctionCost;
        if (goal != Goal.IMPRESSIONS) {
            double clicks = Double.isNaN(ctr) && 0 <= interest && interest <= 1 ? interest : ctr;
            double units = goal == Goal.CLICKS ? clicks : clicks * cvr;
            gain += Double.isNaN(units) ? 0 : (priority - alpha) * (units / meanYield - 1);
        }
        return gain + (smoothness + priority - alpha - impressionCost);
    }
}
