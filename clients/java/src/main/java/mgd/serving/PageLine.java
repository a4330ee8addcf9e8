package mgd.serving;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.JsonNodeFactory;
import java.time.DateTimeException;
import java.time.Instant;
import java.time.LocalDateTime;
import java.time.OffsetDateTime;
import java.time.ZoneId;
import java.time.format.DateTimeFormatter;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashSet;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Set;

/** A line of mgd serve-pages, whose format is in docs/serving.md. A null counts as a missing key. */
record PageLine(Page page, Set<String> exhausted, String at) {
    static PageLine parse(JsonNode line) {
        requireKeys(line, "a line", "id", "page_id", "requests", "exhausted", "at");
        require(line.path("requests").isArray(), "a snapshot has no stored pages, so a line needs a list of requests");
        List<Request> requests = new ArrayList<>();
        List<Map<String, JsonNode>> offers = new ArrayList<>();
        for (JsonNode row : line.get("requests")) {
            requests.add(request(row));
            offers.add(candidates(row.path("candidates")));
        }
        List<String> ids = offers.stream().flatMap(offer -> offer.keySet().stream()).distinct().toList();
        Page page = new Page(ids, grid(offers, ids, "interest", 0), requests,
                grid(offers, ids, "ctr", Double.NaN), grid(offers, ids, "cvr", Double.NaN));
        require(!line.hasNonNull("exhausted") || line.get("exhausted").isArray(), "exhausted must be a list of ids");
        Set<String> exhausted = new HashSet<>();
        line.path("exhausted").forEach(id -> exhausted.add(id(id)));
        return new PageLine(page, exhausted, line.hasNonNull("at") ? line.get("at").asText() : null);
    }

    /** Reads a date or a time of ISO 8601, with a T or a space. One with no offset is in the zone. */
    static Instant instant(String text, ZoneId zone) {
        String full = text.length() == "2026-01-31".length() ? text + "T00:00" : text.replaceFirst(" ", "T");
        try {
            var time = DateTimeFormatter.ISO_DATE_TIME.parseBest(full, OffsetDateTime::from, LocalDateTime::from);
            return Instant.from(time instanceof LocalDateTime local ? local.atZone(zone) : time);
        } catch (DateTimeException error) {
            throw new IllegalArgumentException("at must be a time like 2026-01-31 12:00, not " + text, error);
        }
    }

    private static Request request(JsonNode row) {
        requireKeys(row, "a request", "candidates", "supply", "slots", "max_fill", "pv_cap", "position",
                "auction_price");
        double slots = number(row, "slots", 1);
        double position = number(row, "position", 0);
        require(slots % 1 == 0 && position % 1 == 0 && position >= 0, "slots and position must be whole numbers");
        return new Request(number(row, "supply", 1), (int) slots, number(row, "max_fill", 1),
                number(row, "pv_cap", Double.POSITIVE_INFINITY), number(row, "auction_price", 0));
    }

    private static Map<String, JsonNode> candidates(JsonNode given) {
        require(given.isContainerNode(), "candidates must be an object or a list of ids");
        Map<String, JsonNode> offer = new LinkedHashMap<>();
        if (given.isArray()) {
            given.forEach(id -> offer.put(id(id), JsonNodeFactory.instance.objectNode()));
        }
        for (Map.Entry<String, JsonNode> candidate : given.properties()) {
            JsonNode value = candidate.getValue();
            JsonNode rates = value.isObject() ? value : JsonNodeFactory.instance.objectNode().set("interest", value);
            requireKeys(rates, "a candidate", "interest", "ctr", "cvr");
            offer.put(candidate.getKey(), rates);
        }
        return offer;
    }

    private static double[][] grid(List<Map<String, JsonNode>> offers, List<String> ids, String key, double missing) {
        return offers.stream()
                .map(offer -> ids.stream()
                        .mapToDouble(id -> offer.containsKey(id) ? number(offer.get(id), key, missing) : Double.NaN)
                        .toArray())
                .toArray(double[][]::new);
    }

    private static double number(JsonNode object, String key, double missing) {
        require(!object.hasNonNull(key) || object.get(key).isNumber(), key + " must be a number");
        return object.hasNonNull(key) ? object.get(key).doubleValue() : missing;
    }

    /** Returns an id. A whole number stands for its digits. */
    private static String id(JsonNode id) {
        boolean isWhole = id.isIntegralNumber() || (id.canConvertToExactIntegral() && Math.abs(id.asDouble()) < 0x1p53);
        require(id.isTextual() || isWhole, "an id must be text or a whole number");
        return isWhole ? id.bigIntegerValue().toString() : id.textValue();
    }

    private static void requireKeys(JsonNode object, String name, String... keys) {
        require(object.isObject(), name + " must be an object");
        for (Map.Entry<String, JsonNode> field : object.properties()) {
            if (!field.getValue().isNull() && !Arrays.asList(keys).contains(field.getKey())) {
                throw new IllegalArgumentException(
                        name + " has the unknown key '" + field.getKey() + "'; it may have " + String.join(", ", keys));
            }
        }
    }

    private static void require(boolean holds, String message) {
        if (!holds) {
            throw new IllegalArgumentException(message);
        }
    }
}
