package chubby.client;

import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;

/** Turns names into paths, and paths into URLs. */
final class Paths {
  private Paths() {}

  /** Refuses half a surrogate pair, which Java would silently send as a question mark. */
  static String checked(String path) {
    if (!path.startsWith("/ls/") || !StandardCharsets.UTF_8.newEncoder().canEncode(path)) {
      throw new ChubbyException(ChubbyException.INVALID, "a path is Unicode text that starts with /ls/, such as /ls/local/app/mode");
    }
    return path;
  }

  static String escape(String text) {
    return URLEncoder.encode(text, StandardCharsets.UTF_8).replace("+", "%20");
  }

  static String route(String kind, String path) {
    return "/v1/" + kind + escape(checked(path)).replace("%2F", "/");
  }

  /** Returns the file of a name: 0.web.prod is /ls/local/names/prod/web/0. */
  static String ofName(String name) {
    String bare = name.endsWith(".") ? name.substring(0, name.length() - 1) : name;
    StringBuilder path = new StringBuilder();
    for (String label : bare.split("\\.", -1)) {
      if (label.isEmpty() || label.contains("/") || length(label) > 63 || length(bare) > 237) {
        throw new ChubbyException(ChubbyException.INVALID, "a name looks like 0.web.prod: at most 237 bytes, in labels of 1 to 63 with no slash");
      }
      StringBuilder folded = new StringBuilder("/");
      label.chars().forEach(c -> folded.append((char) (c >= 'A' && c <= 'Z' ? c + 'a' - 'A' : c)));
      path.insert(0, folded);
    }
    return "/ls/local/names" + path;
  }

  private static int length(String text) {
    return text.getBytes(StandardCharsets.UTF_8).length;
  }
}
