FROM python:3.11-slim
COPY requirements.txt .
RUN pip install --no-cache-dir --requirement requirements.txt
WORKDIR /app
COPY dbt/ .
USER 65532:65532
ENTRYPOINT ["dbt"]
CMD ["build"]
