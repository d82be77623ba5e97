package chubby.client;

/** A call that failed. After any kind but {@link #OUTCOME_UNKNOWN}, it changed nothing. */
public final class ChubbyException extends RuntimeException {
  private static final long serialVersionUID = 1;

  /** A bad path or argument. */
  public static final String INVALID = "invalid";
  /** No such node. */
  public static final String NOT_FOUND = "not_found";
  /** The node exists. */
  public static final String EXISTS = "exists";
  /** The caller may not do this. */
  public static final String PERMISSION_DENIED = "permission_denied";
  /** The hold that a sequencer describes is over. */
  public static final String STALE_SEQUENCER = "stale_sequencer";
  /** The session is over, and its locks with it. */
  public static final String SESSION_EXPIRED = "session_expired";
  /** No converter answered in time. */
  public static final String UNAVAILABLE = "unavailable";
  /** A change was sent, and may or may not take effect. */
  public static final String OUTCOME_UNKNOWN = "outcome_unknown";
  /** The thread was interrupted, and still has its interrupt status. */
  public static final String CANCELED = "canceled";

  /** The error's stable name. */
  private final String kind;

  ChubbyException(String kind, String message) {
    this(kind, message, null);
  }

  ChubbyException(String kind, String message, Throwable cause) {
    super(message, cause);
    this.kind = kind;
  }

  /** {@return one of the constants here, or another of the REST API's kinds} */
  public String kind() {
    return kind;
  }

  boolean is(String other) {
    return kind.equals(other);
  }

  /** Reports whether starting again may get past this. */
  boolean passing() {
    return switch (kind) {
      case UNAVAILABLE, OUTCOME_UNKNOWN, SESSION_EXPIRED, "stale_handle", "over_limit", "no_space" -> true;
      default -> false;
    };
  }

  static ChubbyException interrupted() {
    Thread.currentThread().interrupt();
    return new ChubbyException(CANCELED, "the thread was interrupted");
  }
}
