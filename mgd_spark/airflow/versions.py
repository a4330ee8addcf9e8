"""The names that Airflow 2 and 3 keep in different places."""

try:
    from airflow.sdk import DAG, BaseOperator
except ImportError:
    from airflow.models import DAG, BaseOperator
try:
    from airflow.sdk.exceptions import AirflowFailException
except ImportError:
    from airflow.exceptions import AirflowFailException

__all__ = ["DAG", "AirflowFailException", "BaseOperator"]
