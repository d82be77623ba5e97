package chubby.client;

import java.nio.charset.StandardCharsets;

/** A file's contents at one moment. */
public final class Contents {
  private final byte[] bytes;
  private final String tag;

  Contents(byte[] bytes, String tag) {
    this.bytes = bytes;
    this.tag = tag;
  }

  /** {@return a copy of the exact bytes} */
  public byte[] bytes() {
    return bytes.clone();
  }

  /** {@return the bytes, read as UTF-8} */
  public String text() {
    return new String(bytes, StandardCharsets.UTF_8);
  }

  /** {@return the name of this version, for {@link Chubby#compareAndSet}} No other version has it. */
  public String tag() {
    return tag;
  }
}
