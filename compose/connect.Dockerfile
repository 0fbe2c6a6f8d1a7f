# Kafka Connect with Debezium, from the same jars as the native stack.
FROM maven:3.9-eclipse-temurin-17 AS jars
COPY integration-tests/stack/pom.xml /pom.xml
RUN mvn --quiet --batch-mode --file /pom.xml -Pkafka dependency:copy-dependencies -DoutputDirectory=/jars/kafka \
    && mvn --quiet --batch-mode --file /pom.xml -Ppostgres dependency:copy-dependencies -DoutputDirectory=/jars/plugins/postgres

FROM eclipse-temurin:17-jre
COPY --from=jars /jars /jars
COPY compose/connect-worker.properties /worker.properties
RUN printf '%s\n' bootstrap.servers=kafka:19092 plugin.path=/jars/plugins >>/worker.properties
USER 65532:65532
ENTRYPOINT ["java", "-Xmx768m", "-cp", "/jars/kafka/*", "org.apache.kafka.connect.cli.ConnectDistributed", "/worker.properties"]
