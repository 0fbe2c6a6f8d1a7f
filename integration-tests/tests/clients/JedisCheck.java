import java.io.File;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.Arrays;
import java.util.List;
import java.util.Objects;
import org.newsclub.net.unix.AFUNIXSocket;
import org.newsclub.net.unix.AFUNIXSocketAddress;
import redis.clients.jedis.DefaultJedisClientConfig;
import redis.clients.jedis.Jedis;
import redis.clients.jedis.JedisSocketFactory;
import redis.clients.jedis.RedisProtocol;
import redis.clients.jedis.Transaction;
import redis.clients.jedis.params.ScanParams;
import redis.clients.jedis.params.SetParams;

/** Jedis against a sidecar, in RESP2 and RESP3. */
public class JedisCheck {
  public static void main(String[] sockets) {
    JedisSocketFactory factory = () -> {
      try {
        return AFUNIXSocket.connectTo(AFUNIXSocketAddress.of(new File(sockets[0])));
      } catch (IOException error) {
        throw new UncheckedIOException(error);
      }
    };
    for (RedisProtocol protocol : RedisProtocol.values()) {
      String key = "jedis" + protocol;
      try (Jedis jedis = new Jedis(factory, DefaultJedisClientConfig.builder().protocol(protocol).clientName("java").build())) {
        expect(null, jedis.get(key));
        expect("OK", jedis.set(key, "größe", SetParams.setParams().ex(20)));
        expect(Arrays.asList("größe", null), jedis.mget(key, "none"));
        expect(List.of(key), jedis.scan("0", new ScanParams().match(key)).getResult());
        Transaction transaction = jedis.multi();
        transaction.exists(key);
        transaction.del(key);
        expect(List.of(true, 1L), transaction.exec());
      }
    }
    System.out.println("passed");
  }

  static void expect(Object expected, Object actual) {
    if (!Objects.equals(expected, actual)) {
      throw new AssertionError("expected " + expected + ", got " + actual);
    }
  }
}
