package chubby.client;

import java.io.IOException;
import java.io.InputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.KeyStore;
import java.security.cert.Certificate;
import java.security.cert.CertificateException;
import java.security.cert.CertificateFactory;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.Base64;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import javax.net.ssl.KeyManagerFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/** Reads the PEM files that {@code chubbyctl certs} makes. */
final class Tls {
  private static final Pattern KEY = Pattern.compile("-----BEGIN PRIVATE KEY-----([^-]+)-----END");

  private Tls() {}

  /** Without a certificate and key, the client shows none. */
  static SSLContext load(Path authority, Path certificate, Path key) {
    try {
      KeyStore trusted = emptyStore();
      for (Certificate each : certificates(authority)) {
        trusted.setCertificateEntry("ca" + trusted.size(), each);
      }
      TrustManagerFactory trust = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
      trust.init(trusted);

      KeyStore own = emptyStore();
      char[] password = "in memory".toCharArray();
      if (certificate != null) {
        Certificate[] chain = certificates(certificate);
        Matcher pem = KEY.matcher(Files.readString(key, StandardCharsets.ISO_8859_1));
        if (!pem.find()) {
          throw new GeneralSecurityException(key + " has no unencrypted PKCS #8 key (BEGIN PRIVATE KEY)");
        }
        PKCS8EncodedKeySpec encoded = new PKCS8EncodedKeySpec(Base64.getMimeDecoder().decode(pem.group(1)));
        own.setKeyEntry("own", KeyFactory.getInstance(chain[0].getPublicKey().getAlgorithm()).generatePrivate(encoded), password, chain);
      }
      KeyManagerFactory keys = KeyManagerFactory.getInstance(KeyManagerFactory.getDefaultAlgorithm());
      keys.init(own, password);

      SSLContext context = SSLContext.getInstance("TLS");
      context.init(keys.getKeyManagers(), trust.getTrustManagers(), null);
      return context;
    } catch (IOException | GeneralSecurityException | IllegalArgumentException e) {
      throw new ChubbyException(ChubbyException.INVALID, "the TLS files cannot be read: " + e, e);
    }
  }

  private static KeyStore emptyStore() throws IOException, GeneralSecurityException {
    KeyStore store = KeyStore.getInstance("PKCS12");
    store.load(null, null);
    return store;
  }

  private static Certificate[] certificates(Path file) throws IOException, CertificateException {
    try (InputStream in = Files.newInputStream(file)) {
      Certificate[] all = CertificateFactory.getInstance("X.509").generateCertificates(in).toArray(new Certificate[0]);
      if (all.length == 0) {
        throw new CertificateException("it is empty");
      }
      return all;
    } catch (CertificateException e) {
      throw new CertificateException(file + " has no PEM certificate: " + e.getMessage(), e);
    }
  }
}
