package chubby.client;

import java.util.regex.Pattern;

/**
 * Describes one hold on a lock. Pass it to the servers that the lock protects, which check it with
 * {@link Chubby#isValid} or fence a write with it.
 *
 * @param text printable ASCII, fit for a header
 */
public record Sequencer(String text) {
  private static final Pattern FORM = Pattern.compile("v1:(exclusive|shared):\\d+:\\d{1,18}:[!-~]+");

  /**
   * Takes a sequencer that was passed on as text.
   *
   * @param text all that {@link #text} returned
   */
  public Sequencer {
    if (!FORM.matcher(text).matches()) {
      throw new ChubbyException(ChubbyException.INVALID, "not a sequencer: pass on the whole text that came with the lock");
    }
  }

  /** {@return a number that is greater for each later hold on the lock} Check the sequencer before you trust it. */
  public long fence() {
    return Long.parseLong(text.split(":")[3]);
  }

  @Override
  public String toString() {
    return text;
  }
}
