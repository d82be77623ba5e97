package chubby.client;

import com.google.gson.JsonObject;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.UUID;

/** A request that can be sent to any converter, any number of times. */
final class Request {
  private static final String KEY = "Idempotency-Key";

  final String method;
  final String route;
  final byte[] body;
  final Map<String, String> headers = new HashMap<>();
  /** How long the converter is asked to hold the request. */
  Duration held = Duration.ZERO;

  Request(String method, String route, byte[] body) {
    this.method = method;
    this.route = route;
    this.body = body.clone();
  }

  Request(String method, String route) {
    this(method, route, new byte[0]);
  }

  static Request post(String route, JsonObject body) {
    return new Request("POST", route, body.toString().getBytes(StandardCharsets.UTF_8));
  }

  Request with(String header, String value) {
    headers.put(header, value);
    return this;
  }

  /** Makes a change take effect once, however often it is sent. */
  Request once() {
    return with(KEY, UUID.randomUUID().toString());
  }

  boolean changes() {
    return headers.containsKey(KEY);
  }
}
