"""Say in words why a contract is short."""

from typing import Any


def reason(contract: dict[str, Any], shortage: dict[str, Any] | None, margin: float) -> tuple[str, str, float]:
    """Return the main cause, a sentence on it, and how many more impressions the contract could get if it came first.

    `contract` is a row of contract_duals, and `shortage` its entry of workflows.explain.shortages.
    """
    demand, eligible = contract["demand"], contract["eligible_supply"]
    if not shortage:
        return "supply", "No traffic is eligible.", 0.0
    alone = shortage["alone"]
    more = max(min(demand, alone) - contract["delivered"], 0.0)
    causes = []
    if eligible < margin * demand:
        causes.append(("supply", f"Only {eligible:,.0f} impressions are eligible."))
    if filling := contract.get("filling_caps"):
        part = f"Its frequency cap leaves it {contract['open_share']:.0%} of its views."
        causes.append(("frequency", f"{part} It would take {filling} to fill it."))
    elif alone < margin * min(demand, eligible):
        causes.append(("caps", f"Caps and the limit of once a page allow {alone:,.0f} of {eligible:,.0f} eligible."))
    if more <= (1 - margin) * demand and causes:
        more = 0.0
    elif shortage["rivals"]:
        rivals = ", ".join(f"“{rival['rival']}” ({rival['n']:,.0f})" for rival in shortage["rivals"])
        causes.append(("outbid", f"Outbid. Most impressions of its sold-out requests go to {rivals}."))
    elif contract.get("auction_forgone") is not None:
        causes.append(
            ("auction", "Traffic is left, but its priority is too low beside the auction's prices to take it.")
        )
    else:
        causes.append(("weights", "Traffic is left, but its priority is too low beside its smoothness to take it."))
    return causes[0][0], " ".join(sentence for _, sentence in causes), more
