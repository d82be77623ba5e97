package chubby.client;

import java.net.URI;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import javax.net.ssl.SSLContext;

/** The settings of a client. Start with {@link Chubby#builder}. */
public final class Builder {
  private final List<String> urls;
  private String token;
  private SSLContext tls;
  private Duration timeout = Duration.ofSeconds(45);
  private Duration lease = Duration.ZERO;

  Builder(String... urls) {
    require(urls.length > 0, "give the URL of at least one converter");
    this.urls = Arrays.stream(urls).map(Builder::base).toList();
  }

  private static String base(String url) {
    String bare = url.strip().replaceAll("/+$", "");
    require(bare.matches("https?://[!-~&&[^?#@]]+") && hasHost(bare), "a converter's URL looks like http://127.0.0.1:7480");
    return bare;
  }

  private static boolean hasHost(String url) {
    try {
      return URI.create(url).getHost() != null;
    } catch (IllegalArgumentException e) {
      return false;
    }
  }

  private static void require(boolean holds, String message) {
    if (!holds) {
      throw new ChubbyException(ChubbyException.INVALID, message);
    }
  }

  /**
   * Names the caller by a token.
   *
   * @param token as {@code chubbyctl user add} printed it
   * @return this builder
   */
  public Builder token(String token) {
    require(token.strip().matches("[!-~]{1,256}"), "a token has 1 to 256 ASCII characters and no space");
    this.token = token.strip();
    return this;
  }

  /**
   * Trusts the cell's own authority, in place of the JVM's.
   *
   * @param authority a PEM file, such as ca.pem
   * @return this builder
   */
  public Builder trust(Path authority) {
    return tls(Tls.load(authority, null, null));
  }

  /**
   * Trusts the cell's own authority, and names the caller by a client certificate.
   *
   * @param folder has ca.pem, cert.pem and key.pem, as {@code chubbyctl certs user} makes them
   * @return this builder
   */
  public Builder certificates(Path folder) {
    return tls(Tls.load(folder.resolve("ca.pem"), folder.resolve("cert.pem"), folder.resolve("key.pem")));
  }

  /**
   * Sets up TLS in any other way.
   *
   * @param context is used for every https URL
   * @return this builder
   */
  public Builder tls(SSLContext context) {
    this.tls = context;
    return this;
  }

  /**
   * Sets how long a call keeps trying. The default is 45 s.
   *
   * @param timeout at most 4 minutes, so that the cell still knows a retry when it comes
   * @return this builder
   */
  public Builder timeout(Duration timeout) {
    require(timeout.compareTo(Duration.ZERO) > 0 && timeout.compareTo(Duration.ofMinutes(4)) <= 0, "the timeout is above zero and at most 4 minutes");
    this.timeout = timeout;
    return this;
  }

  /**
   * Sets how long this process's locks and names outlive it. By default the cell chooses: 12 s, or more under load.
   *
   * @param lease 2 to 60 s
   * @return this builder
   */
  public Builder lease(Duration lease) {
    require(lease.compareTo(Duration.ofSeconds(2)) >= 0 && lease.compareTo(Duration.ofSeconds(60)) <= 0, "the lease is from 2 s to 60 s");
    this.lease = lease;
    return this;
  }

  /** {@return a client, which connects when it is first used} */
  public Chubby build() {
    require(tls == null || urls.stream().allMatch(url -> url.startsWith("https:")), "with TLS settings, every URL must start with https://");
    return new Chubby(new Transport(urls, token, tls, timeout), lease);
  }
}
