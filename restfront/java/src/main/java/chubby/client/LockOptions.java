package chubby.client;

import java.time.Duration;

/** How a lock is taken. Each method returns a changed copy. */
public final class LockOptions {
  /** Excludes every other holder, with a lock-delay of 5 s. */
  public static final LockOptions EXCLUSIVE = new LockOptions(false, Duration.ofSeconds(5), null, false);
  /** Excludes only exclusive holders, with a lock-delay of 5 s. */
  public static final LockOptions SHARED = new LockOptions(true, Duration.ofSeconds(5), null, false);

  final boolean shared;
  final Duration lockDelay;
  final byte[] contents;
  final boolean ephemeral;

  LockOptions(boolean shared, Duration lockDelay, byte[] contents, boolean ephemeral) {
    this.shared = shared;
    this.lockDelay = lockDelay;
    this.contents = contents;
    this.ephemeral = ephemeral;
  }

  /**
   * Sets how long nobody gets the lock after its holder's session has expired. That protects
   * servers which do not check sequencers.
   *
   * @param delay 0 to 60 s
   * @return the options with that delay
   */
  public LockOptions lockDelay(Duration delay) {
    return new LockOptions(shared, delay, contents, ephemeral);
  }

  /**
   * Has the lock's file written in the same step as the lock is granted.
   *
   * @param bytes the new contents
   * @return the options with those contents
   */
  public LockOptions contents(byte[] bytes) {
    return new LockOptions(shared, lockDelay, bytes.clone(), ephemeral);
  }
}
