package chubby.client;

import com.google.gson.JsonObject;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Map;
import java.util.regex.Pattern;

/**
 * Where one instance of a service is.
 *
 * @param host an IP address, without brackets, or a host name
 * @param port 0 if there is none
 * @param priority as in a DNS SRV record
 * @param weight as in a DNS SRV record
 * @param meta whatever else its clients should know
 */
public record Instance(String host, int port, int priority, int weight, Map<String, String> meta) {
  private static final Pattern HOST = Pattern.compile("[\\w.-]{1,254}|[\\p{XDigit}.]*(:[\\p{XDigit}.]*){2,7}");

  /**
   * Checks the fields.
   *
   * @param host an IP address or a host name
   * @param port 0 to 65,535
   * @param priority 0 to 65,535
   * @param weight 0 to 65,535
   * @param meta is copied
   */
  public Instance {
    if (!HOST.matcher(host).matches() || (port | priority | weight) >>> 16 != 0) {
      throw new ChubbyException(ChubbyException.INVALID,
          "an instance has a host name or an IP address with no port or brackets, and numbers from 0 to 65535");
    }
    meta = Map.copyOf(meta);
  }

  /**
   * Makes an instance with nothing but an address.
   *
   * @param host an IP address or a host name
   * @param port 0 if there is none
   */
  public Instance(String host, int port) {
    this(host, port, 0, 0, Map.of());
  }

  static Instance fromJson(JsonObject json) {
    Map<String, String> meta = new HashMap<>();
    json.getAsJsonObject("meta").entrySet().forEach(entry -> meta.put(entry.getKey(), entry.getValue().getAsString()));
    return new Instance(json.get("host").getAsString(), json.get("port").getAsInt(),
        json.get("priority").getAsInt(), json.get("weight").getAsInt(), meta);
  }

  /** Returns the contents of the instance's file. */
  byte[] toFile(boolean whileLocked) {
    JsonObject json = new JsonObject();
    JsonObject pairs = new JsonObject();
    meta.forEach(pairs::addProperty);
    json.addProperty("host", host);
    if (port != 0) {
      json.addProperty("port", port);
    }
    json.addProperty("priority", priority);
    json.addProperty("weight", weight);
    json.add("meta", pairs);
    json.addProperty("while_locked", whileLocked);
    return json.toString().getBytes(StandardCharsets.UTF_8);
  }
}
