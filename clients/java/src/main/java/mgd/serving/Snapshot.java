package mgd.serving;

import com.fasterxml.jackson.annotation.JsonAutoDetect.Visibility;
import com.fasterxml.jackson.annotation.JsonSetter;
import com.fasterxml.jackson.annotation.Nulls;
import com.fasterxml.jackson.annotation.PropertyAccessor;
import com.fasterxml.jackson.databind.DeserializationContext;
import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.MapperFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.PropertyNamingStrategies;
import com.fasterxml.jackson.databind.deser.std.FromStringDeserializer;
import com.fasterxml.jackson.databind.json.JsonMapper;
import com.fasterxml.jackson.databind.module.SimpleModule;
import java.io.IOException;
import java.time.Instant;
import java.time.LocalDateTime;
import java.time.ZoneId;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.function.Function;

/** The file that mgd export writes. Nothing in it changes once it is read, so threads share it. */
final class Snapshot {
    private static final String FORMAT = "mgd_spark snapshot";
    private static final int FORMAT_VERSION = 1;
    private static final ObjectMapper MAPPER = JsonMapper.builder()
            .propertyNamingStrategy(PropertyNamingStrategies.SNAKE_CASE)
            .visibility(PropertyAccessor.ALL, Visibility.NONE)
            .visibility(PropertyAccessor.FIELD, Visibility.ANY)
            .defaultSetterInfo(JsonSetter.Value.construct(Nulls.SKIP, Nulls.FAIL))
            .enable(MapperFeature.ACCEPT_CASE_INSENSITIVE_ENUMS)
            .enable(DeserializationFeature.FAIL_ON_TRAILING_TOKENS)
            .disable(DeserializationFeature.FAIL_ON_UNKNOWN_PROPERTIES)
            .addModule(fromText(Instant.class, Instant::parse))
            .addModule(fromText(ZoneId.class, name -> ZoneId.of(name, ZoneId.SHORT_IDS)))
            .build();

    private List<Duals> plans = List.of();

    /** What every version of the format begins with. */
    private static final class Header {
        private String format;
        private int formatVersion;
    }

    /** One plan, with its latest pacing. */
    static final class Duals {
        String runId;
        String planId;
        Instant takesOverAt = Instant.MIN;
        Instant pacedAt;
        ZoneId timeZone;
        double auctionWeight;
        boolean pageExclusivity = true;
        double residual;
        private List<Contract> contracts = List.of();
        private final transient Map<String, Contract> byId = new HashMap<>();

        /** Returns a contract, or null if the plan has none of this id. */
        Contract contract(String contractId) {
            return byId.get(contractId);
        }

        int minuteOfWeek(Instant at) {
            LocalDateTime local = LocalDateTime.ofInstant(at, timeZone);
            return (local.getDayOfWeek().ordinal() * 24 + local.getHour()) * 60 + local.getMinute();
        }

        private void index() throws IOException {
            if (runId == null || planId == null || timeZone == null || contracts.isEmpty()) {
                throw new IOException("a plan of the snapshot lacks its ids, its time_zone or its contracts");
            }
            for (Contract contract : contracts) {
                if (!contract.isWhole() || byId.put(contract.contractId, contract) != null) {
                    throw new IOException("the snapshot's contract " + contract.contractId + " is damaged or doubled");
                }
            }
        }
    }

    /** Reads and checks a whole snapshot. Its version comes first, since a later one may have another shape. */
    static Snapshot parse(byte[] content) throws IOException {
        Header header = MAPPER.readValue(content, Header.class);
        if (header == null || !FORMAT.equals(header.format)) {
            throw new IOException("this is not a snapshot that mgd export wrote");
        }
        if (header.formatVersion != FORMAT_VERSION) {
            throw new IOException("the snapshot has format " + header.formatVersion + ", and this library reads format "
                    + FORMAT_VERSION + ". Upgrade mgd-serving.");
        }
        Snapshot snapshot = MAPPER.readValue(content, Snapshot.class);
        if (snapshot.plans.isEmpty()) {
            throw new IOException("the snapshot has no plan");
        }
        for (Duals plan : snapshot.plans) {
            plan.index();
        }
        return snapshot;
    }

    /** Returns the last plan that has taken over, or else the first. */
    Duals inForce(Instant at) {
        int place = plans.size() - 1;
        while (place > 0 && at.isBefore(plans.get(place).takesOverAt)) {
            place--;
        }
        return plans.get(place);
    }

    private static <T> SimpleModule fromText(Class<T> type, Function<String, T> parse) {
        return new SimpleModule(type.getName()).addDeserializer(type, new FromStringDeserializer<T>(type) {
            @Override
            protected T _deserialize(String text, DeserializationContext context) {
                return parse.apply(text);
            }
        });
    }
}
