package chubby.client;

import java.util.Optional;

/** A candidacy for leadership, which goes on until it is closed. */
public final class Election extends Task {
  /**
   * Is told of this process's leadership, on one thread. Each method must return promptly, since
   * the next waits for it: start and stop the leader's work here, and do it elsewhere.
   */
  public interface Listener {
    /**
     * This process leads. It is called again, with the same sequencer, if a jeopardy ends well.
     *
     * @param sequencer the proof, for fenced writes
     */
    void elected(Sequencer sequencer);

    /**
     * Stop acting as leader. It follows every {@link #elected}, whatever the reason, and is timed
     * on this process's clock to come before another can lead.
     */
    void jeopardy();

    /** The jeopardy has ended with the lock lost or given up. Unless closed, the election goes on. */
    default void lost() {}
  }

  private volatile Lock held;

  Election() {}

  /** {@return the sequencer, if this process leads now} It reads the clock, so it is right even before a late callback. */
  public Optional<Sequencer> leadership() {
    Lock lock = held;
    return lock != null && lock.isSafe() ? Optional.of(lock.sequencer()) : Optional.empty();
  }

  /** Wins the lock, and returns when it is lost. The caller then closes the session. */
  void campaign(Session session, String path, LockOptions options, Listener listener) throws InterruptedException {
    Lock lock = session.lock(path, options);
    boolean led = false;
    try {
      while (lock.awaitSafe()) {
        led = true;
        held = lock;
        try {
          callBack(() -> listener.elected(lock.sequencer()));
          lock.awaitDoubt();
        } finally {
          held = null;
          callBack(listener::jeopardy);
        }
      }
    } finally {
      if (led) {
        callBack(listener::lost);
      }
    }
  }
}
